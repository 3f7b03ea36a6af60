//! Maps whose keys have several columns, such as a router and an interface.
//!
//! Each column has a map of its own, from a value to the number of the narrowest key that covers it. An entry's key is
//! those numbers.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use foldhash::fast::RandomState;

use crate::builder::{AmbiguousKeys, MapBuilder, MapKey, MapValues};
use crate::map::{Map, TupleColumn};
use crate::trie::MISS;

pub const MOST_KEY_COLUMNS: usize = 4;

/// Numbers the different keys of each column.
#[derive(Default)]
pub struct TupleKeys {
    /// For each key, its number and its first position.
    columns: Vec<HashMap<MapKey, (u32, u32), RandomState>>,
}

impl TupleKeys {
    /// The key under which a [`MapBuilder`] is to have the entry.
    ///
    /// # Panics
    /// Panics if there are more than [`MOST_KEY_COLUMNS`] keys.
    pub fn join(&mut self, keys: Vec<MapKey>, position: u32) -> MapKey {
        assert!(keys.len() <= MOST_KEY_COLUMNS, "a map has few key columns");
        self.columns.resize_with(keys.len(), HashMap::default);
        let numbers = keys.into_iter().zip(&mut self.columns).map(|(key, known)| {
            let next = known.len() as u32;
            known.entry(key).or_insert((next, position)).0
        });
        MapKey::Bytes(numbers.fold(0, append).to_be_bytes().into())
    }

    /// Completes a map whose keys are from [`Self::join`]. Any other map stays as it is.
    pub fn finish(self, mut map: Map) -> Result<Map, AmbiguousKeys> {
        if self.columns.is_empty() {
            return Ok(map);
        }
        let mut hasher = DefaultHasher::new();
        for known in self.columns {
            let mut keys: Vec<_> = known.into_iter().collect();
            keys.sort_unstable_by_key(|&(_, (number, _))| number);
            let mut builder = MapBuilder::default();
            keys.iter().for_each(|(key, (number, position))| builder.add(key.clone(), *number, *position));
            let numbers = builder.finish(MapValues::Numbers((0..keys.len() as u64).collect()))?;
            (map.digest, numbers.digest).hash(&mut hasher);
            map.columns.push(TupleColumn { numbers, enclosing: enclosing(keys.iter().map(|(key, _)| key)) });
        }
        let joined = |key: Vec<u8>| u128::from_be_bytes(key.try_into().expect("`join` has made every key"));
        map.tuples = std::mem::take(&mut map.bytes).into_iter().map(|(key, value)| (joined(key), value)).collect();
        map.digest = hasher.finish();
        Ok(map)
    }
}

#[inline(always)]
fn append(joined: u128, number: u32) -> u128 {
    joined << 32 | u128::from(number)
}

/// For each key, the number of the narrowest other key that covers it, or [`MISS`]. Ranges must nest.
fn enclosing<'a>(keys: impl ExactSizeIterator<Item = &'a MapKey>) -> Vec<u32> {
    let mut enclosing = vec![MISS; keys.len()];
    let bounds = |(key, number): (&MapKey, u32)| match key {
        MapKey::V4(range) => Some((4, range.start().to_bits().into(), range.end().to_bits().into(), number)),
        MapKey::V6(range) => Some((6, range.start().to_bits(), range.end().to_bits(), number)),
        MapKey::Numbers(range) => Some((0, (*range.start()).into(), (*range.end()).into(), number)),
        MapKey::Bytes(_) => None,
    };
    let mut ranges: Vec<(u8, u128, u128, u32)> = keys.zip(0..).filter_map(bounds).collect();
    ranges.sort_unstable_by_key(|&(family, first, last, _)| (family, first, !last));
    let mut open: Vec<(u8, u128, u32)> = Vec::new();
    for (family, first, last, number) in ranges {
        while open.pop_if(|outer| outer.0 != family || outer.1 < first).is_some() {}
        enclosing[number as usize] = open.last().map_or(MISS, |outer| outer.2);
        open.push((family, last, number));
    }
    enclosing
}

impl Map {
    /// For each key column, the map that gives the numbers for [`Self::by_tuple`]. A map of one column has none.
    pub fn key_columns(&self) -> impl ExactSizeIterator<Item = &Map> {
        self.columns.iter().map(|column| &column.numbers)
    }

    /// Of the entries that fit, the one wins that is narrowest in the first column, and then in the next.
    #[inline]
    pub fn by_tuple(&self, numbers: &[u32]) -> Option<u32> {
        let narrowest = self.tuples.get(&numbers.iter().copied().fold(0, append));
        narrowest.copied().or_else(|| self.by_wider_keys(0, numbers, &self.columns))
    }

    fn by_wider_keys(&self, joined: u128, numbers: &[u32], columns: &[TupleColumn]) -> Option<u32> {
        let Some((&(mut number), further)) = numbers.split_first() else { return self.tuples.get(&joined).copied() };
        while number != MISS {
            if let found @ Some(_) = self.by_wider_keys(append(joined, number), further, &columns[1..]) {
                return found;
            }
            number = columns[0].enclosing[number as usize];
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Literal;

    proptest! {
        #[test]
        fn the_entry_that_is_narrowest_from_the_left_wins(
            blocks in prop::collection::btree_set([(0..=3u32, 0..8u64), (0..=3, 0..8), (0..=3, 0..8)], 1..30),
        ) {
            let aligned = |key: &[(u32, u64); 3]| key.map(|(bits, at)| (bits, at >> bits << bits));
            let entries: std::collections::BTreeSet<_> = blocks.iter().map(aligned).collect();
            let range = |(bits, at): (u32, u64)| at..=at + (1 << bits) - 1;
            let (mut builder, mut keys) = (MapBuilder::default(), TupleKeys::default());
            for (entry, index) in entries.iter().zip(0..) {
                builder.add(keys.join(entry.map(range).map(MapKey::Numbers).into(), index), index, index);
            }
            let map = builder.finish(MapValues::Numbers((0..entries.len() as u64).collect())).unwrap();
            let map = keys.finish(map).unwrap();
            for values in (0..9 * 9 * 9).map(|at| [at / 81, at / 9 % 9, at % 9]) {
                let numbers = map.key_columns().zip(values).map(|(column, value)| {
                    let mut found = [0; _];
                    column.find_numbers(&[0], |_| value, &mut found);
                    found[0]
                });
                let found = map.by_tuple(&Vec::from_iter(numbers)).map(|index| map.values()[index as usize].clone());
                let fits = |entry: &[(u32, u64); 3]| entry.iter().zip(values).all(|(&key, at)| range(key).contains(&at));
                prop_assert_eq!(found, entries.iter().position(fits).map(|at| Literal::Unsigned(at as u64)));
            }
        }
    }
}
