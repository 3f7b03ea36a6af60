//! Splits a plain or compressed file into MRT records.

use std::fs::File;
use std::io::{self, BufReader, Cursor, ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;

use crate::octets::OctetReader;

pub(super) const TABLE_DUMP: u16 = 12;
pub(super) const TABLE_DUMP_V2: u16 = 13;
pub(super) const BGP4MP: u16 = 16;
pub(super) const BGP4MP_ET: u16 = 17;
pub(super) const PEER_INDEX_TABLE: u16 = 1;
const HEADER: u64 = 12;
const LONGEST_RECORD: u32 = 16 << 20;

/// Whether the file starts as MRT does, after gzip, bzip2 or zstd.
pub fn is_mrt(path: impl AsRef<Path>) -> bool {
    let path = path.as_ref();
    // Reading the start of a pipe would take it from the reader that comes next.
    path.is_file() && starts_as_mrt(path).unwrap_or(false) && !is_maxmind(path).unwrap_or(false)
}

fn starts_as_mrt(path: &Path) -> io::Result<bool> {
    let mut header = Vec::new();
    decompressed(File::open(path)?)?.take(HEADER).read_to_end(&mut header)?;
    Ok(matches!(
        parse_header(&header),
        Some((TABLE_DUMP, 1..=2, _) | (TABLE_DUMP_V2, 1..=6, _) | (BGP4MP | BGP4MP_ET, 0..=11, ..=LONGEST_RECORD))
    ))
}

/// A MaxMind database starts with any octets, and has its mark near its end.
fn is_maxmind(path: &Path) -> io::Result<bool> {
    const MARK: &[u8] = b"\xab\xcd\xefMaxMind.com";
    let (mut file, mut end) = (File::open(path)?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(128 << 10)))?;
    file.read_to_end(&mut end)?;
    Ok(end.windows(MARK.len()).any(|window| window == MARK))
}

/// The type, the subtype and the length.
fn parse_header(header: &[u8]) -> Option<(u16, u16, u32)> {
    let mut reader = OctetReader(header.get(4..)?);
    Some((reader.u16()?, reader.u16()?, reader.u32()?))
}

fn decompressed<'a>(mut source: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    source.by_ref().take(10).read_to_end(&mut start)?;
    let source = Cursor::new(start.clone()).chain(source);
    Ok(match start[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(source)),
        // A plain dump from April 2005 starts with "BZh" too, so the first block's mark is checked as well.
        [b'B', b'Z', b'h', _, 0x31 | 0x17, ..] => Box::new(bzip2::read::MultiBzDecoder::new(source)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, _, 0, 0, 0, ..] => {
            Box::new(zstd::Decoder::new(source)?)
        }
        _ => Box::new(source),
    })
}

/// The type, the subtype and the body.
pub(super) type MrtRecord<'a> = (u16, u16, &'a [u8]);

pub(super) struct MrtRecords<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    buffer: Vec<u8>,
    count: u64,
}

impl<'a> MrtRecords<'a> {
    pub(super) fn new(source: impl Read + 'a) -> io::Result<Self> {
        Ok(Self { source: BufReader::with_capacity(1 << 16, decompressed(source)?), buffer: Vec::new(), count: 0 })
    }

    /// How many whole records have been read.
    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn next(&mut self) -> Result<Option<MrtRecord<'_>>, String> {
        self.fill(HEADER)?;
        if self.buffer.is_empty() {
            return Ok(None);
        }
        let (kind, subtype, length) = parse_header(&self.buffer).ok_or_else(|| self.cut_short())?;
        if length > LONGEST_RECORD {
            return Err(format!("record {} claims {length} octets: the file is damaged, or not MRT", self.count + 1));
        }
        self.fill(length.into())?;
        if self.buffer.len() < length as usize {
            return Err(self.cut_short());
        }
        self.count += 1;
        Ok(Some((kind, subtype, &self.buffer)))
    }

    fn fill(&mut self, length: u64) -> Result<(), String> {
        self.buffer.clear();
        match self.source.by_ref().take(length).read_to_end(&mut self.buffer) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.cut_short()),
            Err(error) => Err(format!("record {} cannot be read: {error}", self.count + 1)),
        }
    }

    fn cut_short(&self) -> String {
        format!("the file is cut short in record {}", self.count + 1)
    }
}
