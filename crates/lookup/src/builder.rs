//! Collects typed entries and builds a map's look-up tables from them.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use foldhash::fast::RandomState;
use ipnet::IpNet;

use crate::literal::Literal;
use crate::map::Map;
use crate::ranges::{RangeEntry, build_trie};

/// The keys that one entry covers. Where ranges nest, the innermost wins.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum MapKey {
    V4(RangeInclusive<Ipv4Addr>),
    V6(RangeInclusive<Ipv6Addr>),
    Numbers(RangeInclusive<u64>),
    /// Text or octets, which must match exactly.
    Bytes(Vec<u8>),
}

impl From<IpNet> for MapKey {
    fn from(prefix: IpNet) -> Self {
        match prefix {
            IpNet::V4(prefix) => Self::V4(prefix.network()..=prefix.broadcast()),
            IpNet::V6(prefix) => Self::V6(prefix.network()..=prefix.broadcast()),
        }
    }
}

/// The values that a map's entries refer to by index. The list may have repeats, which the map merges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MapValues {
    Numbers(Vec<u64>),
    Texts(Vec<String>),
}

/// The positions of two entries that give the same keys different values, or whose ranges overlap without nesting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AmbiguousKeys {
    pub earlier: u32,
    pub later: u32,
}

struct BytesEntry {
    key: Vec<u8>,
    value: u32,
    position: u32,
}

/// Takes the values last, because a reader of text knows their type only once it has seen them all.
#[derive(Default)]
pub struct MapBuilder {
    v4: Vec<RangeEntry>,
    v6: Vec<RangeEntry>,
    numbers: Vec<RangeEntry>,
    bytes: Vec<BytesEntry>,
}

impl MapBuilder {
    /// `value` is an index into the values that [`Self::finish`] will get.
    /// `position` identifies the entry in an error; a file's reader passes the line number.
    ///
    /// # Panics
    /// Panics if the key's range ends before it starts.
    pub fn add(&mut self, key: MapKey, value: u32, position: u32) {
        let entry = |first: u128, last: u128| {
            assert!(first <= last, "a key's range must not end before it starts");
            RangeEntry { first, last, value, position }
        };
        match key {
            MapKey::V4(range) => self.v4.push(entry(range.start().to_bits().into(), range.end().to_bits().into())),
            MapKey::V6(range) => self.v6.push(entry(range.start().to_bits(), range.end().to_bits())),
            MapKey::Numbers(range) => self.numbers.push(entry((*range.start()).into(), (*range.end()).into())),
            MapKey::Bytes(key) => self.bytes.push(BytesEntry { key, value, position }),
        }
    }

    /// # Panics
    /// Panics if an entry's value index lies beyond `values`.
    pub fn finish(mut self, values: MapValues) -> Result<Map, AmbiguousKeys> {
        let mut hasher = DefaultHasher::new();
        let values = match values {
            MapValues::Numbers(mut numbers) => {
                self.merge_equal_values(&mut numbers);
                numbers.hash(&mut hasher);
                numbers.into_iter().map(Literal::Unsigned).collect()
            }
            MapValues::Texts(mut texts) => {
                self.merge_equal_values(&mut texts);
                texts.hash(&mut hasher);
                texts.into_iter().map(|text| Literal::Bytes(text.into_bytes())).collect()
            }
        };
        self.hash_entries(&mut hasher);
        let entries = self.v4.len() + self.v6.len() + self.numbers.len() + self.bytes.len();
        let past_numbers = self.numbers.iter().map(|entry| entry.last + 1).max().unwrap_or(1);
        let ambiguous = |[one, other]: [RangeEntry; 2]| AmbiguousKeys {
            earlier: one.position.min(other.position),
            later: one.position.max(other.position),
        };
        Ok(Map {
            values,
            bytes: bytes_table(&self.bytes)?,
            v4: build_trie(self.v4, 32).map_err(ambiguous)?,
            v6: build_trie(self.v6, 128).map_err(ambiguous)?,
            numbers: build_trie(self.numbers, 128 - past_numbers.leading_zeros()).map_err(ambiguous)?,
            past_numbers,
            columns: Vec::new(),
            tuples: HashMap::default(),
            entries,
            digest: hasher.finish(),
        })
    }

    /// Keeps the first of each set of equal values, and points the entries at it. Callers of a look-up compare
    /// indices in place of values.
    fn merge_equal_values<T: Hash + Eq>(&mut self, values: &mut Vec<T>) {
        let mut index_of = HashMap::with_capacity_and_hasher(values.len(), RandomState::default());
        let mut new_indices = Vec::with_capacity(values.len());
        for value in values.iter() {
            let next = index_of.len() as u32;
            new_indices.push(*index_of.entry(value).or_insert(next));
        }
        drop(index_of);

        let ranges = self.v4.iter_mut().chain(&mut self.v6).chain(&mut self.numbers).map(|entry| &mut entry.value);
        for index in ranges.chain(self.bytes.iter_mut().map(|entry| &mut entry.value)) {
            *index = new_indices[*index as usize];
        }
        let mut distinct = 0;
        for (old_index, &new_index) in new_indices.iter().enumerate() {
            if new_index as usize == distinct {
                values.swap(distinct, old_index);
                distinct += 1;
            }
        }
        values.truncate(distinct);
    }

    /// Positions are left out, so that a new comment in a file does not make its map a different one.
    fn hash_entries(&self, hasher: &mut DefaultHasher) {
        for entries in [&self.v4, &self.v6, &self.numbers] {
            entries.len().hash(hasher);
            for entry in entries {
                (entry.first, entry.last, entry.value).hash(hasher);
            }
        }
        for entry in &self.bytes {
            (&entry.key, entry.value).hash(hasher);
        }
    }
}

fn bytes_table(entries: &[BytesEntry]) -> Result<HashMap<Vec<u8>, u32, RandomState>, AmbiguousKeys> {
    let mut table = HashMap::default();
    for entry in entries {
        if table.insert(entry.key.clone(), entry.value).is_some_and(|earlier| earlier != entry.value) {
            let first = entries.iter().find(|other| other.key == entry.key).expect("the entry itself has this key");
            return Err(AmbiguousKeys { earlier: first.position, later: entry.position });
        }
    }
    Ok(table)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MISS;

    fn prefix(text: &str) -> MapKey {
        text.parse::<IpNet>().unwrap().into()
    }

    /// Builds a map of numbers, with positions from 1.
    fn build(entries: &[(MapKey, u64)]) -> Result<Map, AmbiguousKeys> {
        let mut builder = MapBuilder::default();
        for ((key, _), index) in entries.iter().zip(0..) {
            builder.add(key.clone(), index, index + 1);
        }
        builder.finish(MapValues::Numbers(entries.iter().map(|(_, value)| *value).collect()))
    }

    #[test]
    fn each_kind_of_key_finds_its_value_and_equal_values_share_an_index() {
        let map = build(&[
            (prefix("10.0.0.0/8"), 7),
            (prefix("2001:db8::/32"), 7),
            (prefix("10.1.0.0/16"), 8),
            (MapKey::Numbers(80..=89), 7),
            (MapKey::Bytes(b"eth0".into()), 9),
        ])
        .unwrap();
        assert_eq!(map.values(), [7, 8, 9].map(Literal::Unsigned));
        let mut found = [0; _];
        map.find_v4(&[0, 1, 2], |row| [0x0a00_0001, 0x0a01_0001, 0x0b00_0001][row], &mut found);
        assert_eq!(found[..3], [0, 1, MISS]);
        map.find_v6(&[0, 1], |row| [0x2001_0db8 << 96, 0x0a00_0001][row], &mut found);
        assert_eq!(found[..2], [0, MISS]);
        map.find_numbers(&[0, 1, 2], |row| [89, 90, 89 + (1 << 40)][row], &mut found);
        assert_eq!(found[..3], [0, MISS, MISS]);
        assert_eq!([b"eth0", b"eth1"].map(|key| map.by_bytes(key)), [Some(2), None]);
    }

    #[test]
    fn a_key_may_repeat_only_with_the_same_value() {
        for key in [prefix("10.0.0.0/8"), MapKey::Bytes(b"eth0".into())] {
            let with_last = |value| build(&[(key.clone(), 1), (MapKey::Numbers(1..=1), 5), (key.clone(), value)]);
            assert!(with_last(1).is_ok());
            assert_eq!(with_last(2), Err(AmbiguousKeys { earlier: 1, later: 3 }));
        }
    }

    #[test]
    fn maps_are_equal_when_their_entries_are() {
        let map = |key, value| build(&[(prefix(key), value)]).unwrap();
        assert_eq!(map("10.0.0.0/8", 1), map("10.0.0.0/8", 1));
        assert_ne!(map("10.0.0.0/8", 1), map("10.0.0.0/8", 2));
        assert_ne!(map("10.0.0.0/8", 1), map("10.0.0.0/9", 1));
    }
}
