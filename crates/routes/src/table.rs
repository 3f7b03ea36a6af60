//! One router's best routes, as shards read them.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use flowfold_lookup::Trie;
use flowfold_sys::AppendVec;

use crate::path::PathWords;

/// What a key takes from a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RouteAttribute {
    OriginAs,
    NeighborAs,
    Prefix,
    NextHop,
    AsPath,
    Communities,
}

/// A row for each different pair of attributes and prefix length.
#[derive(Clone, Default)]
pub(crate) struct PathColumns {
    pub origin_as: AppendVec<u32>,
    pub neighbor_as: AppendVec<u32>,
    pub prefix_lengths: AppendVec<u8>,
    /// Where the path is in the table's words.
    pub offsets: AppendVec<u32>,
}

/// A table that never changes. A look-up gives a path's index, which has a meaning in this table only.
pub struct RouteTable {
    pub(crate) tries: [Arc<Trie>; 2],
    pub(crate) columns: PathColumns,
    pub(crate) words: AppendVec<u32>,
    pub(crate) prefixes: usize,
}

impl RouteTable {
    /// Sets `found[row]` to the path index of `address(row)`, or to [`crate::MISS`], for each of `rows`.
    #[inline(always)]
    pub fn find_v4(&self, rows: &[u8], address: impl Fn(usize) -> u32, found: &mut [u32; 256]) {
        self.tries[0].find_all(rows, |row| u128::from(address(row)) << 96, found);
    }

    #[inline(always)]
    pub fn find_v6(&self, rows: &[u8], address: impl Fn(usize) -> u128, found: &mut [u32; 256]) {
        self.tries[1].find_all(rows, address, found);
    }

    #[inline]
    pub fn origin_as(&self) -> &[u32] {
        &self.columns.origin_as
    }

    #[inline]
    pub fn neighbor_as(&self) -> &[u32] {
        &self.columns.neighbor_as
    }

    /// A route's prefix is the address that found it, masked to this length.
    #[inline]
    pub fn prefix_lengths(&self) -> &[u8] {
        &self.columns.prefix_lengths
    }

    pub fn next_hop(&self, index: u32) -> Option<IpAddr> {
        self.path(index)?.next_hop()
    }

    /// Appends text such as `64501 64502 {1,2}`.
    pub fn write_as_path(&self, index: u32, text: &mut Vec<u8>) {
        if let Some(path) = self.path(index) {
            path.write_as_path(text);
        }
    }

    /// Appends the standard and then the large communities, such as `64500:1 64500:1:2`.
    pub fn write_communities(&self, index: u32, text: &mut Vec<u8>) {
        if let Some(path) = self.path(index) {
            path.write_communities(text);
        }
    }

    pub fn prefixes(&self) -> usize {
        self.prefixes
    }

    fn path(&self, index: u32) -> Option<PathWords<'_>> {
        self.columns.offsets.get(index as usize).map(|&offset| PathWords(&self.words[offset as usize..]))
    }
}

impl fmt::Debug for RouteTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RouteTable({} prefixes)", self.prefixes)
    }
}
