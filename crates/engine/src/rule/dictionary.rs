//! The long keys of one interval, such as texts, by the digests that stand for them in its rows.

use std::sync::Arc;

use crate::table::{MergeScratch, Pool, RowSize, Table, TableMerge};

/// A table from digests to values for each key that needs one.
pub(crate) struct Dictionary(Vec<Table>);

impl Dictionary {
    /// Each size is that of a digest and of its value.
    pub(crate) fn new(sizes: &[RowSize], pool: &Arc<Pool>) -> Self {
        Self(sizes.iter().map(|&size| Table::new(size, 0, pool)).collect())
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.iter().map(Table::bytes).sum()
    }

    #[inline]
    pub(crate) fn has(&self, table: usize, digest: &[u64]) -> bool {
        self.0[table].state_of(digest).is_some()
    }

    #[inline]
    pub(crate) fn value(&self, table: usize, digest: &[u64]) -> &[u64] {
        self.0[table].state_of(digest).expect("a digest gets into the dictionary with its first row")
    }

    /// Calls `visit` with each digest of a table, and its value.
    pub(crate) fn for_each(&self, table: usize, mut visit: impl FnMut(&[u64], &[u64])) {
        let size = self.0[table].size();
        let merge = TableMerge::new(size, size.width(), &self.0[table..=table]);
        let mut scratch = MergeScratch::default();
        for part in 0..merge.parts() {
            for entry in merge.part(part, &mut scratch, |_, _| {}).chunks_exact(size.width()) {
                visit(&entry[..size.key], &entry[size.key..]);
            }
        }
    }

    /// Each of the `entries` is a digest and then its value.
    pub(crate) fn add(&mut self, table: usize, entries: &[u64]) {
        if !entries.is_empty() {
            let table = &mut self.0[table];
            table.update_all(entries, table.size().width(), <[u64]>::copy_from_slice);
        }
    }

    pub(crate) fn absorb(&mut self, other: Self) {
        for (index, table) in other.0.into_iter().enumerate() {
            table.drain(|entries| self.add(index, entries));
        }
    }
}
