//! Look-up in nested ranges of numbers, where the innermost wins. Prefixes are such ranges.

use std::ops::RangeInclusive;

use crate::trie::{MISS, Trie};
use crate::trie_update::Run;

/// The keys from `first` to `last` give `value`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RangeEntry {
    pub first: u128,
    pub last: u128,
    pub value: u32,
    /// Identifies the entry in an error.
    pub position: u32,
}

/// Builds a trie of keys that have this many `bits`. Fails with two entries that conflict: they overlap without nesting,
/// or give the same keys different values.
pub(crate) fn build_trie(entries: Vec<RangeEntry>, bits: u32) -> Result<Trie, [RangeEntry; 2]> {
    let mut trie = Trie::for_entries(entries.len());
    let mut runs = flatten(entries)?;
    runs.pop_if(|run| run.0.unbounded_shr(bits) != 0);
    runs.iter_mut().for_each(|run| run.0 <<= 128 - bits);
    trie.replace(&(0..=u128::MAX), &runs);
    Ok(trie)
}

/// Turns nested ranges into runs. The first run starts at zero.
fn flatten(mut entries: Vec<RangeEntry>) -> Result<Vec<Run>, [RangeEntry; 2]> {
    entries.sort_unstable_by_key(|entry| (entry.first, !entry.last, entry.position));
    let mut ranges = NestedRanges::new(0..=u128::MAX, MISS);
    for entry in entries {
        if let Some(outer) = ranges.open(entry) {
            let same_keys = (outer.first, outer.last) == (entry.first, entry.last);
            if outer.last < entry.last || same_keys && outer.value != entry.value {
                return Err([outer, entry]);
            }
        }
    }
    ranges.close_before(None);
    Ok(ranges.runs)
}

/// New values for a stretch of a trie's keys. Ranges are added by their first keys, and an outer one before those in it.
pub struct NestedRanges {
    keys: RangeInclusive<u128>,
    /// The value of the keys that no range covers.
    outside: u32,
    runs: Vec<Run>,
    /// The ranges that cover the latest one, with the innermost on top.
    open: Vec<RangeEntry>,
}

impl NestedRanges {
    pub fn new(keys: RangeInclusive<u128>, outside: u32) -> Self {
        Self { runs: vec![(*keys.start(), outside)], keys, outside, open: Vec::new() }
    }

    pub fn add(&mut self, keys: RangeInclusive<u128>, value: u32) {
        self.open(RangeEntry { first: *keys.start(), last: *keys.end(), value, position: 0 });
    }

    pub fn write_to(mut self, trie: &mut Trie) {
        self.close_before(None);
        trie.replace(&self.keys, &self.runs);
    }

    /// Returns the innermost range in which the entry starts.
    fn open(&mut self, entry: RangeEntry) -> Option<RangeEntry> {
        self.close_before(Some(entry.first));
        let outer = self.open.last().copied();
        self.begin_run(entry.first, entry.value);
        self.open.push(entry);
        outer
    }

    fn close_before(&mut self, key: Option<u128>) {
        while let Some(ended) = self.open.pop_if(|inner| key.is_none_or(|key| inner.last < key)) {
            if ended.last < *self.keys.end() {
                self.begin_run(ended.last + 1, self.open.last().map_or(self.outside, |outer| outer.value));
            }
        }
    }

    fn begin_run(&mut self, first: u128, value: u32) {
        self.runs.pop_if(|run| run.0 == first);
        if self.runs.last().is_none_or(|run| run.1 != value) {
            self.runs.push((first, value));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn entry(first: u128, last: u128, value: u32) -> RangeEntry {
        RangeEntry { first, last, value, position: 0 }
    }

    fn find(trie: &Trie, key: u128) -> Option<u32> {
        let mut found = [0; _];
        trie.find_all(&[0], |_| key, &mut found);
        (found[0] != MISS).then_some(found[0])
    }

    proptest! {
        #[test]
        fn the_longest_prefix_wins(
            prefixes in prop::collection::btree_set((0..=10u32, 0..1024u128), 0..40),
            bits in 11..=128u32,
        ) {
            let blocks: std::collections::BTreeSet<_> = prefixes.iter().map(|&(host, at)| (host, at >> host << host)).collect();
            let entries: Vec<_> =
                blocks.iter().zip(0..).map(|(&(host, at), n)| entry(at, at + (1 << host) - 1, n % 5)).collect();
            let table = build_trie(entries.clone(), bits).unwrap();
            for key in 0..1100 {
                let narrowest = entries.iter().find(|entry| (entry.first..=entry.last).contains(&key));
                prop_assert_eq!(find(&table, key << (128 - bits)), narrowest.map(|entry| entry.value));
            }
        }
    }

    #[test]
    fn the_highest_key_is_found() {
        let table = build_trie(vec![entry(0, u128::MAX, 1), entry(u128::MAX, u128::MAX, 2)], 128).unwrap();
        assert_eq!([0, u128::MAX - 1, u128::MAX].map(|key| find(&table, key)), [Some(1), Some(1), Some(2)]);
        let table = build_trie(vec![entry(u32::MAX.into(), u32::MAX.into(), 2)], 32).unwrap();
        assert_eq!([u32::MAX - 1, u32::MAX].map(|key| find(&table, u128::from(key) << 96)), [None, Some(2)]);
    }

    #[test]
    fn ambiguous_entries_are_refused() {
        assert!(build_trie(vec![entry(0, 5, 1), entry(3, 8, 2)], 16).is_err());
        assert!(build_trie(vec![entry(0, 5, 1), entry(0, 5, 2)], 16).is_err());
        assert!(build_trie(vec![entry(0, 5, 1), entry(0, 5, 1)], 16).is_ok());
    }
}
