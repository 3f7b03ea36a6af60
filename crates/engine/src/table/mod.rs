//! A hash table of fixed-width rows that grows one segment at a time (extendible hashing).

mod hash;
mod merge;
mod pool;
mod segment;

use std::sync::Arc;

use flowfold_numa::{Block, prefetch};

pub(crate) use hash::{STABLE, TABLE_MIXER};
pub(crate) use merge::{Merge, Scratch};
pub use pool::{Budget, Pool};
use segment::Segment;

/// Evaluates `$body` with `$width` a constant for the narrow widths, so that copying a row takes no call or loop.
macro_rules! with_constant_width {
    ($width:ident, $body:expr) => {
        with_constant_width!($width, $body, 1 2 3 4 5 6)
    };
    ($width:ident, $body:expr, $($constant:literal)*) => {
        match $width {
            $($constant => { let $width = $constant; $body })*
            _ => $body,
        }
    };
}
pub(crate) use with_constant_width;

/// In 64-bit words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RowSize {
    pub(crate) key: usize,
    pub(crate) state: usize,
}

impl RowSize {
    #[inline(always)]
    pub(crate) fn width(self) -> usize {
        self.key + self.state
    }

    /// What a row can take in a table that has just grown.
    pub(crate) fn most_bytes(self) -> usize {
        self.width() * 8 * 4
    }
}

pub(crate) struct Table {
    size: RowSize,
    /// The segment for each value of a hash's top `depth` bits.
    directory: Vec<u32>,
    depth: u32,
    segments: Vec<Segment>,
    /// A zero hash marks a free slot, so rows that really have it are kept here.
    zero_hashed: Vec<u64>,
    rows: usize,
    bytes: usize,
    pool: Arc<Pool>,
}

impl Table {
    /// A table that takes `rows` rows without growing.
    pub(crate) fn new(size: RowSize, rows: usize, pool: &Arc<Pool>) -> Self {
        let width = size.width();
        let words = Self::segment_words((rows * 5 / 2 + 8) * width);
        let depth = (rows * width).div_ceil(Block::WORDS * 6 / 10).next_power_of_two().ilog2();
        let segment = |at: u64| Segment::new(pool, words, width, depth, at << 32 << (32 - depth));
        Self {
            size,
            directory: (0..1 << depth).collect(),
            depth,
            segments: (0..1 << depth).map(segment).collect(),
            zero_hashed: Vec::new(),
            rows: 0,
            bytes: (words * 8) << depth,
            pool: pool.clone(),
        }
    }

    /// Small tables live on the heap: thousands of intervals may be open with a few rows each.
    fn segment_words(wanted: usize) -> usize {
        if wanted > Block::WORDS / 4 { Block::WORDS } else { wanted }
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline(always)]
    fn segment_of(&self, hash: u64) -> usize {
        self.directory[(hash >> 32 >> (32 - self.depth)) as usize] as usize
    }

    /// `size` is the table's own, passed in so that it can be a constant.
    #[inline(always)]
    fn prefetch(&self, size: RowSize, hash: u64) {
        let segment = &self.segments[self.segment_of(hash)];
        let at = segment.home(hash) * size.width();
        // The next slot's end too: a row may straddle cache lines, or have been pushed on.
        if let Some([first, .., last]) = segment.words.get(at..at + 2 * size.width()) {
            prefetch(first);
            prefetch(last);
        }
    }

    /// Hands `update` the state of the row with this key; a new row's is all zero.
    /// `key(i)` is the key's word `i`, asked from 1 on, as the hash stands for word 0.
    #[inline(always)]
    fn upsert(&mut self, size: RowSize, hash: u64, key: impl Fn(usize) -> u64, update: impl FnOnce(&mut [u64])) {
        debug_assert_eq!(size, self.size);
        let width = size.width();
        if hash == 0 {
            return update(self.zero_hashed_state(&key));
        }
        loop {
            let index = self.segment_of(hash);
            let segment = &mut self.segments[index];
            let mut slot = segment.home(hash);
            let words = &mut *segment.words;
            loop {
                let row = &mut words[slot * width..][..width];
                if row[0] == hash && (1..size.key).all(|word| row[word] == key(word)) {
                    return update(&mut row[size.key..]);
                }
                if row[0] == 0 {
                    if segment.room == 0 {
                        break;
                    }
                    segment.room -= 1;
                    self.rows += 1;
                    row[0] = hash;
                    (1..size.key).for_each(|word| row[word] = key(word));
                    return update(&mut row[size.key..]);
                }
                slot = if slot + 1 == segment.slots { 0 } else { slot + 1 };
            }
            self.grow(index);
        }
    }

    /// [`Self::upsert`] for these rows of a batch, fetching slots well ahead of their use.
    #[inline(always)]
    pub(crate) fn upsert_all(
        &mut self,
        size: RowSize,
        rows: &[u8],
        hashes: &[u64; 256],
        key: impl Fn(usize, usize) -> u64,
        mut update: impl FnMut(usize, &mut [u64]),
    ) {
        const AHEAD: usize = 32;
        rows.iter().take(AHEAD).for_each(|&row| self.prefetch(size, hashes[usize::from(row)]));
        for (at, &row) in rows.iter().enumerate() {
            if let Some(&ahead) = rows.get(at + AHEAD) {
                self.prefetch(size, hashes[usize::from(ahead)]);
            }
            let row = usize::from(row);
            self.upsert(size, hashes[row], |word| key(word, row), |state| update(row, state));
        }
    }

    /// [`Self::upsert_all`] for rows that lie one after the other, `width` words each and led by their keys.
    pub(crate) fn update_all(&mut self, rows: &[u64], width: usize, mut update: impl FnMut(&mut [u64], &[u64])) {
        let (size, mixer) = (self.size, *TABLE_MIXER);
        let numbers: [u8; 256] = std::array::from_fn(|row| row as u8);
        let mut hashes = [0; 256];
        for rows in rows.chunks(256 * width) {
            hashes.iter_mut().zip(rows.chunks(width)).for_each(|(hash, row)| *hash = mixer.words(&row[..size.key]));
            let key = |word: usize, row: usize| rows[row * width + word];
            let numbers = &numbers[..rows.len() / width];
            self.upsert_all(size, numbers, &hashes, key, |row, state| {
                update(state, &rows[row * width..][size.key..width])
            });
        }
    }

    /// [`Self::upsert`] for callers off the record path.
    pub(crate) fn update(&mut self, key: &[u64], update: impl FnOnce(&mut [u64])) {
        self.upsert(self.size, TABLE_MIXER.words(key), |word| key[word], update);
    }

    #[cold]
    fn zero_hashed_state(&mut self, key: &dyn Fn(usize) -> u64) -> &mut [u64] {
        let (size, width) = (self.size, self.size.width());
        let found = self.zero_hashed.chunks(width).position(|row| (1..size.key).all(|word| row[word] == key(word)));
        let at = found.map_or(self.zero_hashed.len(), |row| row * width);
        if found.is_none() {
            self.zero_hashed.extend((0..width).map(|word| if (1..size.key).contains(&word) { key(word) } else { 0 }));
            self.rows += 1;
        }
        &mut self.zero_hashed[at + size.key..at + width]
    }

    /// Enlarges a small segment, or splits a full-sized one by the next bit of the hash.
    #[cold]
    #[inline(never)]
    fn grow(&mut self, index: usize) {
        let width = self.size.width();
        let Segment { depth, first_hash, .. } = self.segments[index];
        let splits = self.segments[index].words.len() == Block::WORDS;
        let words = Self::segment_words(self.segments[index].words.len() * 4);
        let depth = depth + u32::from(splits);
        let old =
            std::mem::replace(&mut self.segments[index], Segment::new(&self.pool, words, width, depth, first_hash));
        self.bytes += (words - old.words.len()) * 8;
        let mut targets = vec![index];
        if splits {
            if depth > self.depth {
                self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
                self.depth = depth;
            }
            let upper = Segment::new(&self.pool, words, width, depth, first_hash | 1 << (64 - depth));
            let entry = |hash: u64| (hash >> (64 - self.depth)) as usize;
            self.directory[entry(upper.first_hash)..=entry(upper.last_hash())].fill(self.segments.len() as u32);
            targets.push(self.segments.len());
            self.segments.push(upper);
            self.bytes += words * 8;
        }
        for target in targets {
            with_constant_width!(width, self.segments[target].take_from(&old, width));
        }
        self.pool.give_back(old.words);
    }

    /// Appends the stored rows whose hashes lie from `first` to `last`.
    fn gather(&self, first: u64, last: u64, out: &mut Vec<u64>) {
        if first == 0 {
            out.extend(&self.zero_hashed);
        }
        let (mut from, width) = (first.max(1), self.size.width());
        loop {
            let segment = &self.segments[self.segment_of(from)];
            let to = segment.last_hash().min(last);
            with_constant_width!(width, segment.gather(width, from, to, out));
            if to == last {
                return;
            }
            from = to + 1;
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        for segment in self.segments.drain(..) {
            self.pool.give_back(segment.words);
        }
    }
}
