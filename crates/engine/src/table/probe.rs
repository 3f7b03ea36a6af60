//! Finds or makes the rows for a batch of keys: the hottest loop of all.
//!
//! Whether a slot holds the key, another key or none cannot be predicted, so nothing here branches on it. Each round
//! tries one slot for every key that has none yet, and lists those that must try the next.

use std::hint::select_unpredictable;

use flowfold_numa::prefetch;

use super::segment::{Segment, home};
use super::{RowSize, Table};

/// How many keys ahead of its use a slot is fetched.
const AHEAD: usize = 32;
/// The words in a cache line.
const LINE: usize = 8;

/// For each of a batch's rows: its segment, and its first word there.
pub(super) struct Places {
    segments: [u32; 256],
    words: [u32; 256],
}

/// A table's slots, by segment. A table of one segment spares the look-up.
trait Slots {
    fn words(&mut self, segment: u32) -> &mut [u64];
    fn note_new_row(&mut self, segment: u32, is_new: bool);
}

struct One<'a> {
    words: &'a mut [u64],
    rows: usize,
}

impl Slots for One<'_> {
    #[inline(always)]
    fn words(&mut self, _: u32) -> &mut [u64] {
        self.words
    }

    #[inline(always)]
    fn note_new_row(&mut self, _: u32, is_new: bool) {
        self.rows += usize::from(is_new);
    }
}

struct Many<'a> {
    segments: &'a mut [Segment],
    rows: usize,
    any_full: bool,
}

impl Slots for Many<'_> {
    #[inline(always)]
    fn words(&mut self, segment: u32) -> &mut [u64] {
        &mut self.segments[segment as usize].words
    }

    #[inline(always)]
    fn note_new_row(&mut self, segment: u32, is_new: bool) {
        let room = &mut self.segments[segment as usize].room;
        *room -= isize::from(is_new);
        self.any_full |= *room < 0;
        self.rows += usize::from(is_new);
    }
}

impl Table {
    /// Hands `update` the state of each of `rows`; a new one's is all zero. `size` is the table's own, passed in so
    /// that it can be a constant. `key(word, row)` is asked from word 1 on, as the hash stands for word 0.
    #[inline(always)]
    pub(crate) fn upsert_all(
        &mut self,
        size: RowSize,
        rows: &[u8],
        hashes: &[u64; 256],
        key: impl Fn(usize, usize) -> u64,
        mut update: impl FnMut(usize, &mut [u64]),
    ) {
        debug_assert_eq!(size, self.size);
        let mut others = Vec::new();
        let mut rows = rows;
        if hashes.iter().fold(false, |any, &hash| any | (hash == 0)) {
            for row in rows.iter().copied() {
                match hashes[usize::from(row)] {
                    0 => update(row.into(), self.zero_hashed_state(&|word| key(word, row.into()))),
                    _ => others.push(row),
                }
            }
            rows = &others;
        }
        let mut places = Places { segments: [0; 256], words: [0; 256] };
        while !rows.is_empty() {
            // A segment may pass its limit within a round, but must keep a free slot.
            while self.segments[0].spare_slots() < rows.len() && !self.segments[0].is_full_sized() {
                self.grow(0);
            }
            let slots = self.segments[0].slots;
            let (now, later) = rows.split_at(rows.len().min(self.segments[0].spare_slots()));
            let full = if let [only] = &mut self.segments[..] {
                let mut one = One { words: &mut only.words, rows: 0 };
                places
                    .words
                    .iter_mut()
                    .zip(hashes)
                    .for_each(|(word, &hash)| *word = home(hash, 0, slots) * size.width() as u32);
                places.fold(&mut one, (size, slots), now, hashes, &key, &mut update);
                self.rows += one.rows;
                only.room -= one.rows as isize;
                only.room < 0
            } else {
                for row in now.iter().map(|&row| usize::from(row)) {
                    let entry = self.directory[self.entry_of(hashes[row])];
                    (places.segments[row], places.words[row]) =
                        (entry.segment, home(hashes[row], entry.depth, slots) * size.width() as u32);
                }
                let mut many = Many { segments: &mut self.segments, rows: 0, any_full: false };
                places.fold(&mut many, (size, slots), now, hashes, &key, &mut update);
                self.rows += many.rows;
                many.any_full
            };
            if full {
                self.grow_full_segments();
            }
            rows = later;
        }
    }
}

impl Places {
    #[inline(always)]
    fn fold(
        &mut self,
        slots: &mut impl Slots,
        (size, slot_count): (RowSize, usize),
        rows: &[u8],
        hashes: &[u64; 256],
        key: &impl Fn(usize, usize) -> u64,
        update: &mut impl FnMut(usize, &mut [u64]),
    ) {
        let (width, end) = (size.width(), (slot_count * size.width()) as u32);
        let (mut again, mut count) = ([0; 256], 0);
        rows.iter().take(AHEAD).for_each(|&row| self.prefetch(slots, row.into(), [0, width - 1]));
        for (at, &row) in rows.iter().enumerate() {
            if let Some(&ahead) = rows.get(at + AHEAD) {
                self.prefetch(slots, ahead.into(), [0, width - 1]);
            }
            let is_own = self.try_slot(slots, size, row.into(), hashes, key);
            self.prefetch(slots, row.into(), [select_unpredictable(is_own, 0, LINE)]);
            again[count % 256] = row;
            count += usize::from(!is_own);
        }
        while count > 0 {
            for at in 0..std::mem::take(&mut count) {
                let row = again[at % 256];
                let next = self.words[usize::from(row)] + width as u32;
                self.words[usize::from(row)] = if next == end { 0 } else { next };
                let is_own = self.try_slot(slots, size, row.into(), hashes, key);
                self.prefetch(slots, row.into(), [select_unpredictable(is_own, width - 1, 2 * LINE)]);
                again[count % 256] = row;
                count += usize::from(!is_own);
            }
        }
        for row in rows.iter().map(|&row| usize::from(row)) {
            let at = self.words[row] as usize;
            update(row, &mut slots.words(self.segments[row])[at + size.key..at + width]);
        }
    }

    /// Fetches the words at these distances from the row's current slot.
    #[inline(always)]
    fn prefetch<const N: usize>(&self, slots: &mut impl Slots, row: usize, distances: [usize; N]) {
        let slot = slots.words(self.segments[row]).as_ptr().wrapping_add(self.words[row] as usize);
        distances.into_iter().for_each(|distance| prefetch(slot.wrapping_add(distance)));
    }

    /// Takes the row's current slot if it is free. Returns whether it is now the row's.
    #[inline(always)]
    fn try_slot(
        &self,
        slots: &mut impl Slots,
        size: RowSize,
        row: usize,
        hashes: &[u64; 256],
        key: &impl Fn(usize, usize) -> u64,
    ) -> bool {
        let at = self.words[row] as usize;
        let stored = &mut slots.words(self.segments[row])[at..at + size.key];
        let is_free = stored[0] == 0;
        let mut is_own = true;
        for (word, stored) in stored.iter_mut().enumerate() {
            let own = if word == 0 { hashes[row] } else { key(word, row) };
            *stored = select_unpredictable(is_free, own, *stored);
            is_own &= *stored == own;
        }
        slots.note_new_row(self.segments[row], is_free);
        is_own
    }
}
