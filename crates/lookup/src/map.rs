//! A finished map and its look-ups.

use std::collections::HashMap;
use std::fmt;

use crate::literal::Literal;
use crate::trie::{MOST_KEYS, Trie};

/// A table that replaces a key by a value. Each look-up gives an index into [`Map::values`].
pub struct Map {
    pub(crate) values: Vec<Literal>,
    pub(crate) v4: Trie,
    pub(crate) v6: Trie,
    pub(crate) numbers: Trie,
    /// The number after the highest that has an entry. The keys of `numbers` have as many bits as this.
    pub(crate) past_numbers: u128,
    pub(crate) bytes: HashMap<Vec<u8>, u32, foldhash::fast::RandomState>,
    /// These are empty unless the keys have several columns.
    pub(crate) columns: Vec<TupleColumn>,
    pub(crate) tuples: HashMap<u128, u32, foldhash::fast::RandomState>,
    pub(crate) entries: usize,
    /// A hash of all entries, so that a reload can compare maps cheaply. It is valid within one process only.
    pub(crate) digest: u64,
}

pub(crate) struct TupleColumn {
    pub(crate) numbers: Map,
    /// For each of the column's keys, the next wider one that covers it.
    pub(crate) enclosing: Vec<u32>,
}

impl Map {
    /// The distinct values, which all have the same type.
    pub fn values(&self) -> &[Literal] {
        &self.values
    }

    /// How many entries the map was built from.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// Sets `found[row]` to the value of `address(row)`, or to [`crate::MISS`], for each of `rows`.
    #[inline(always)]
    pub fn find_v4(&self, rows: &[u8], address: impl Fn(usize) -> u32, found: &mut [u32; MOST_KEYS]) {
        self.v4.find_all(rows, |row| u128::from(address(row)) << 96, found);
    }

    #[inline(always)]
    pub fn find_v6(&self, rows: &[u8], address: impl Fn(usize) -> u128, found: &mut [u32; MOST_KEYS]) {
        self.v6.find_all(rows, address, found);
    }

    #[inline(always)]
    pub fn find_numbers(&self, rows: &[u8], number: impl Fn(usize) -> u64, found: &mut [u32; MOST_KEYS]) {
        let shift = self.past_numbers.leading_zeros();
        self.numbers.find_all(rows, |row| u128::from(number(row)).min(self.past_numbers) << shift, found);
    }

    #[inline]
    pub fn by_bytes(&self, bytes: &[u8]) -> Option<u32> {
        self.bytes.get(bytes).copied()
    }
}

impl PartialEq for Map {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl fmt::Debug for Map {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Map({} entries, {:016x})", self.entries, self.digest)
    }
}
