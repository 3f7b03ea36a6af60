//! A segment of a table: the rows whose positions share a prefix, in that order but for linear probing.

use flowfold_sys::{Block, prefetch};

use super::pool::{Pool, Storage};
use super::position::{Positions, position_of};

/// How many words ahead a pass over a segment fetches. The CPU's own prefetching stops at each small page.
const AHEAD: usize = 256;
/// A full-sized segment splits at this fill.
const FILL_PERCENT: usize = 80;
/// A segment that has all positions splits this much sooner, as its last slots are fuller than its first. Each split
/// halves that.
const UNEVEN_FILL_PERCENT: usize = 26;
/// A smaller segment grows at this fill.
const SMALL_FILL_PERCENT: usize = 40;
/// A growing segment's rows are moved this many words at a time, which stay in the cache.
const MOVE_WORDS: usize = 4096;

pub(super) struct Segment {
    /// The slots, which are of equal width. A slot whose first word is zero is free.
    pub(super) words: Storage,
    pub(super) slots: usize,
    /// How many more rows the segment takes before it must grow.
    pub(super) room: isize,
    pub(super) positions: Positions,
}

/// The first slot to try: the position's bits after the prefix, scaled to the number of slots.
#[inline(always)]
pub(super) fn first_slot(position: u64, depth: u32, slots: usize) -> u32 {
    (((position << depth >> 32) * u64::from(slots as u32)) >> 32) as u32
}

impl Segment {
    pub(super) fn new(pool: &Pool, words: usize, width: usize, positions: Positions) -> Self {
        let room = Self::capacity(words, width, positions) as isize;
        Self { words: pool.take(words), slots: words / width, room, positions }
    }

    /// How many rows a segment takes before it must grow.
    pub(super) fn capacity(words: usize, width: usize, positions: Positions) -> usize {
        let percent = match words {
            Block::WORDS => FILL_PERCENT - (UNEVEN_FILL_PERCENT >> positions.depth),
            _ => SMALL_FILL_PERCENT,
        };
        words / width * percent / 100
    }

    /// Makes a segment that is a plain list of rows, outside the table's directory and the pool.
    pub(super) fn unlisted() -> Self {
        Self { words: Storage::Heap(Vec::new()), slots: 0, room: 0, positions: Positions::default() }
    }

    #[inline(always)]
    fn first_slot(&self, position: u64) -> usize {
        first_slot(position, self.positions.depth, self.slots) as usize
    }

    /// The rows from a position's first slot up to the next free one.
    #[inline(always)]
    pub(super) fn probed(&self, position: u64, width: usize) -> impl Iterator<Item = &[u64]> {
        let first = self.first_slot(position);
        let rows = (first..self.slots).chain(0..first).map(move |slot| &self.words[slot * width..][..width]);
        rows.take_while(|row| row[0] != 0)
    }

    #[inline]
    pub(super) fn is_full_sized(&self) -> bool {
        self.words.len() == Block::WORDS
    }

    /// How many rows may be added past the segment's limit, with a slot still left free.
    #[inline]
    pub(super) fn spare_slots(&self) -> usize {
        self.slots / if self.is_full_sized() { 8 } else { 2 }
    }

    /// Copies in the rows of `old` that have this segment's prefix, a cache-sized range at a time.
    #[inline(always)]
    pub(super) fn take_from(&mut self, old: &Self, width: usize) {
        let steps = (old.words.len() / MOVE_WORDS).next_power_of_two().ilog2();
        let span = u64::MAX >> self.positions.depth >> steps;
        let mut rows = Vec::new();
        for step in 0..1u64 << steps {
            let first = self.positions.first + step * span + step;
            rows.clear();
            old.gather(width, first.max(1), first + span, &mut rows);
            rows.chunks_exact(width).for_each(|row| self.place(row));
        }
    }

    /// Adds a row whose key is not here yet.
    #[inline(always)]
    pub(super) fn place(&mut self, row: &[u64]) {
        let mut slot = self.first_slot(position_of(row[0]));
        let width = row.len();
        let words = &mut *self.words;
        prefetch(words.as_ptr().wrapping_add(slot * width + AHEAD));
        while words[slot * width] != 0 {
            slot = if slot + 1 == self.slots { 0 } else { slot + 1 };
        }
        words[slot * width..][..width].copy_from_slice(row);
        self.room -= 1;
    }

    /// Appends the rows whose positions lie from `first` to `last`, both within this segment and not zero.
    #[inline(always)]
    pub(super) fn gather(&self, width: usize, first: u64, last: u64, out: &mut Vec<u64>) {
        let words = &self.words[..self.slots * width];
        let from = self.first_slot(first) * width;
        let to = (self.first_slot(last) + 1) * width;
        let wanted = |row: &[u64]| position_of(row[0]).wrapping_sub(first) <= last - first;

        // Every slot is copied and only the wanted rows are kept, as whether a slot is taken cannot be predicted.
        let mut end = out.len();
        out.resize(end + to - from, 0);
        for row in words[from..to].chunks_exact(width) {
            prefetch(row.as_ptr().wrapping_add(AHEAD));
            out[end..end + width].copy_from_slice(row);
            end += if wanted(row) { width } else { 0 };
        }
        out.truncate(end);

        // Probing may have pushed wanted rows past `to`, up to the next free slot.
        let pushed_on = words[to..].chunks_exact(width).chain(words[..from].chunks_exact(width));
        out.extend(pushed_on.take_while(|row| row[0] != 0).filter(|row| wanted(row)).flatten());
    }
}
