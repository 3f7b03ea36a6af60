//! The container of the state files.
//!
//! A file is `FFSTATE`, a version octet, and frames. A frame is its payload's length and a CRC-32 of kind and payload
//! (four big-endian octets each), the kind (one octet), and the payload. An `END` or a `MANIFEST` frame says that the
//! file is whole up to there. What a crash has left after the last of them is ignored.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flowfold_io::{Disk, folder_of};

const MAGIC: &[u8; 7] = b"FFSTATE";
const VERSION: u8 = 2;
pub(super) const FILE_HEADER: [u8; 8] = {
    let mut header = [VERSION; 8];
    *header.first_chunk_mut().unwrap() = *MAGIC;
    header
};
/// A frame's header holds the length, the checksum and the kind.
const FRAME_HEADER_OCTETS: usize = 9;

/// A frame of this kind has no payload.
pub(super) const END: u8 = 0;
/// The payload holds sessions as version 1 wrote them.
pub(super) const SESSIONS_V1: u8 = 1;
/// The payload holds what has been counted of some flows that come as running totals.
pub(super) const TOTALS: u8 = 2;
/// The payload is a checkpoint entry's number in eight octets, and a block of rows that add to the entry.
pub(super) const ROWS: u8 = 3;
/// In version 1, the payload is the number of a checkpoint entry whose rows have been delivered.
pub(super) const TOMBSTONE: u8 = 4;
/// The payload holds templates, types, and what options have announced. The last such frame counts.
pub(super) const SESSIONS: u8 = 5;
/// The payload holds sequence numbers, and sets that wait for a template. The last such frame counts.
pub(super) const PROGRESS: u8 = 6;
/// The payload is a manifest, as JSON.
pub(super) const MANIFEST: u8 = 7;

fn checksum(kind: u8, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&[kind]);
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize()
}

/// Appends a frame whose payload is these parts.
pub(super) fn put(out: &mut Vec<u8>, kind: u8, parts: &[&[u8]]) {
    let length = parts.iter().map(|part| part.len()).sum::<usize>() as u32;
    out.extend(length.to_be_bytes().into_iter().chain(checksum(kind, parts).to_be_bytes()).chain([kind]));
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// The entry and the block in the payload of a `ROWS` frame.
pub(super) fn split_rows(payload: &[u8]) -> Option<(u64, &[u8])> {
    payload.split_first_chunk().map(|(entry, block)| (u64::from_be_bytes(*entry), block))
}

/// A file that is written beside another, and replaces that only when it is whole. Dropping it removes it.
pub(super) struct Draft {
    disk: Arc<dyn Disk>,
    file: Option<File>,
    path: PathBuf,
    pub(super) length: u64,
}

impl Draft {
    /// `name` is that of the draft itself.
    pub(super) fn empty(disk: &Arc<dyn Disk>, name: PathBuf) -> io::Result<Self> {
        Ok(Self { disk: disk.clone(), file: Some(disk.create(&name)?), path: name, length: 0 })
    }

    /// The draft of a file of frames.
    pub(super) fn create(disk: &Arc<dyn Disk>, name: PathBuf) -> io::Result<Self> {
        let mut draft = Self::empty(disk, name)?;
        draft.write(&FILE_HEADER).map(|()| draft)
    }

    fn file(&self) -> &File {
        self.file.as_ref().expect("only finishing takes the file")
    }

    pub(super) fn write(&mut self, frames: &[u8]) -> io::Result<()> {
        self.length += frames.len() as u64;
        self.disk.write(self.file(), frames)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.disk.sync(self.file())
    }

    /// Gives the draft this name, and returns it open for appending.
    pub(super) fn finish(mut self, path: &Path) -> io::Result<File> {
        self.sync()?;
        self.disk.rename(&self.path, path)?;
        self.disk.sync_folder(folder_of(path));
        Ok(self.file.take().expect("only finishing takes the file"))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.file.is_some() {
            _ = self.disk.remove(&self.path);
        }
    }
}

pub(super) struct FrameReader {
    file: BufReader<File>,
    /// Where the next frame begins.
    pub(super) offset: u64,
    payload: Vec<u8>,
}

impl FrameReader {
    /// Returns `None` if there is no such file.
    pub(super) fn open(path: &Path) -> Result<Option<Self>, String> {
        let mut file = match File::open(path) {
            Ok(file) => BufReader::with_capacity(256 << 10, file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error.to_string()),
        };
        let mut head = FILE_HEADER;
        match (file.read_exact(&mut head), head) {
            (Ok(()), [magic @ .., 1..=VERSION]) if magic == *MAGIC => {
                Ok(Some(Self { file, offset: head.len() as u64, payload: Vec::new() }))
            }
            (Ok(()), [magic @ .., version]) if magic == *MAGIC => {
                Err(format!("its format version is {version}, and this release reads 1 to {VERSION}"))
            }
            _ => Err("it does not begin as a state file does".to_owned()),
        }
    }

    pub(super) fn seek(&mut self, offset: u64) -> io::Result<()> {
        self.offset = offset.max(FILE_HEADER.len() as u64);
        self.file.seek(SeekFrom::Start(self.offset)).map(drop)
    }

    /// Returns the next frame's kind and payload, or `None` if the frame is cut off or fails its checksum.
    pub(super) fn next_frame(&mut self) -> Option<(u8, &[u8])> {
        let mut header = [0; FRAME_HEADER_OCTETS];
        self.file.read_exact(&mut header).ok()?;
        let (length, rest) = header.split_first_chunk()?;
        let (sum, &[kind]) = rest.split_first_chunk()? else { unreachable!("one octet is left of the header") };
        let length = u64::from(u32::from_be_bytes(*length));
        self.payload.clear();
        (&mut self.file).take(length).read_to_end(&mut self.payload).ok()?;
        let is_whole =
            self.payload.len() as u64 == length && checksum(kind, &[&self.payload]) == u32::from_be_bytes(*sum);
        self.offset += if is_whole { FRAME_HEADER_OCTETS as u64 + length } else { 0 };
        is_whole.then_some((kind, &self.payload))
    }

    /// Counts the places in the rest of the file that begin with `pattern`, whose first octet must not recur in it.
    pub(super) fn count_in_rest(&mut self, pattern: &[u8]) -> usize {
        _ = self.seek(self.offset);
        let (mut matched, mut count) = (0, 0);
        for octet in (&mut self.file).bytes().map_while(Result::ok) {
            matched = if pattern.get(matched) == Some(&octet) { matched + 1 } else { usize::from(octet == pattern[0]) };
            count += usize::from(matched == pattern.len());
        }
        count
    }
}
