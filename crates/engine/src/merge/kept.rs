//! The rows that `having` and `top` keep. They have their table keys, so each takes its own words and two more.

use std::cmp::Reverse;

use crate::rule::{Aggregation, Dictionary};

#[derive(Clone, Copy)]
pub(super) struct RankedRow {
    rank: u64,
    /// The row's number in [`KeptRows::words`].
    pub(super) place: usize,
}

/// The largest rows of one group so far.
#[derive(Default)]
pub(super) struct GroupRows {
    /// Once there are as many as may be kept, these are a heap whose first is the row to drop next.
    pub(super) rows: Vec<RankedRow>,
    /// No row of a lower rank can be kept.
    pub(super) floor: u64,
}

pub(super) struct KeptRows<'a> {
    aggregation: &'a Aggregation,
    dictionary: &'a Dictionary,
    /// The most rows of one group.
    count: usize,
    pub(super) words: Vec<u64>,
    displaced: Vec<u64>,
    full_keys: [Vec<u64>; 2],
}

impl<'a> KeptRows<'a> {
    pub(super) fn new(aggregation: &'a Aggregation, dictionary: &'a Dictionary) -> Self {
        let count = aggregation.rule.top.as_ref().map_or(usize::MAX, |top| top.count);
        let (words, displaced, full_keys) = Default::default();
        Self { aggregation, dictionary, count, words, displaced, full_keys }
    }

    /// Offers `row` to its group, and returns the row that there is no room for: itself, another, or none.
    pub(super) fn exchange<'r>(&'r mut self, group: &mut GroupRows, rank: u64, row: &'r [u64]) -> Option<&'r [u64]> {
        let width = row.len();
        let new = RankedRow { rank, place: self.words.len() / width };
        self.words.extend_from_slice(row);
        if group.rows.len() < self.count {
            group.rows.push(new);
            if group.rows.len() == self.count {
                self.sort(&mut group.rows);
                group.rows.reverse();
                group.floor = group.rows[0].rank;
            }
            return None;
        }
        let smallest = group.rows[0];
        if !self.is_larger(new, smallest) {
            self.words.truncate(new.place * width);
            return Some(row);
        }
        self.words.truncate(new.place * width);
        let words = &mut self.words[smallest.place * width..][..width];
        self.displaced.clear();
        self.displaced.extend_from_slice(words);
        words.copy_from_slice(row);
        group.rows[0].rank = rank;
        self.sift_down(&mut group.rows);
        group.floor = group.rows[0].rank;
        Some(&self.displaced)
    }

    fn sift_down(&mut self, heap: &mut [RankedRow]) {
        let mut at = 0;
        loop {
            let mut smallest = at;
            for child in (2 * at + 1..heap.len()).take(2) {
                if self.is_larger(heap[smallest], heap[child]) {
                    smallest = child;
                }
            }
            if smallest == at {
                return;
            }
            heap.swap(at, smallest);
            at = smallest;
        }
    }

    /// Of equal ranks the lower full key is the larger row, as only that key is the same in every process.
    fn is_larger(&mut self, one: RankedRow, other: RankedRow) -> bool {
        if one.rank != other.rank {
            return one.rank > other.rank;
        }
        let (size, table_key) = (self.aggregation.sizes[0], &self.aggregation.table_key);
        let keys = [one, other].map(|row| &self.words[row.place * size.width()..][..size.key]);
        if table_key.is_full() {
            return keys[0] < keys[1];
        }
        for (key, full) in keys.into_iter().zip(&mut self.full_keys) {
            table_key.widen(key, size.key, self.dictionary, full);
        }
        self.full_keys[0] < self.full_keys[1]
    }

    /// Puts the largest first.
    pub(super) fn sort(&mut self, rows: &mut [RankedRow]) {
        let (size, full) = (self.aggregation.sizes[0], self.aggregation.full_size);
        let key = |row: &RankedRow| &self.words[row.place * size.width()..][..size.key];
        rows.sort_unstable_by_key(|row| Reverse(row.rank));
        for equals in rows.chunk_by_mut(|one, other| one.rank == other.rank).filter(|equals| equals.len() > 1) {
            if self.aggregation.table_key.is_full() {
                equals.sort_unstable_by_key(key);
                continue;
            }
            let [keys, full_keys] = &mut self.full_keys;
            keys.clear();
            keys.extend(equals.iter().flat_map(key));
            self.aggregation.table_key.widen(keys, size.key, self.dictionary, full_keys);
            // Each row's rank gives way, for the sort, to the number of its full key.
            let rank = equals[0].rank;
            equals.iter_mut().zip(0..).for_each(|(row, at)| row.rank = at);
            equals.sort_unstable_by_key(|row| &full_keys[row.rank as usize * full.key..][..full.key]);
            equals.iter_mut().for_each(|row| row.rank = rank);
        }
    }
}
