//! Builds and changes a table, and takes snapshots of it that share all its memory but the tries' roots.

use std::hash::BuildHasher;
use std::sync::Arc;

use flowfold_lookup::{MISS, NestedRanges, Trie};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::path::PathStore;
use crate::prefix::{IpFamily, RoutePrefix};
use crate::table::{PathColumns, RouteTable};

/// A prefix, and the offset of its best path.
pub(crate) type BestRoute = (RoutePrefix, u32);

/// All its calls must be given the same store of paths.
pub(crate) struct TableWriter {
    tries: [Trie; 2],
    /// The snapshot of each trie, while the trie has not changed.
    snapshots: [Option<Arc<Trie>>; 2],
    columns: PathColumns,
    rows: HashTable<u32>,
    hasher: RandomState,
}

impl Default for TableWriter {
    fn default() -> Self {
        let (snapshots, columns, rows, hasher) = Default::default();
        Self { tries: [0, 0].map(Trie::for_entries), snapshots, columns, rows, hasher }
    }
}

impl TableWriter {
    /// How many path indexes there are, in use or not.
    pub(crate) fn rows(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn is_too_small_for(&self, family: IpFamily, prefixes: usize) -> bool {
        self.tries[family as usize].is_too_small_for(prefixes)
    }

    /// Gives a family these routes, which are sorted, and returns their number.
    pub(crate) fn rebuild(
        &mut self,
        family: IpFamily,
        routes: impl Iterator<Item = BestRoute>,
        paths: &PathStore,
    ) -> usize {
        let mut prefixes = 0;
        let ranges = self.ranges(RoutePrefix::ALL, None, routes.inspect(|_| prefixes += 1), paths);
        self.tries[family as usize] = Trie::for_entries(prefixes);
        self.write(family, ranges);
        prefixes
    }

    /// Replaces all that lies `within` a prefix by `routes`, which are sorted. The rest of it goes to `covering`.
    pub(crate) fn replace(
        &mut self,
        (family, within): (IpFamily, RoutePrefix),
        covering: Option<BestRoute>,
        routes: impl Iterator<Item = BestRoute>,
        paths: &PathStore,
    ) {
        let ranges = self.ranges(within, covering, routes, paths);
        self.write(family, ranges);
    }

    pub(crate) fn snapshot(&mut self, prefixes: usize, paths: &PathStore) -> RouteTable {
        let tries =
            [0, 1].map(|at| Arc::clone(self.snapshots[at].get_or_insert_with(|| self.tries[at].clone().into())));
        RouteTable { tries, columns: self.columns.clone(), words: paths.words().clone(), prefixes }
    }

    fn write(&mut self, family: IpFamily, ranges: NestedRanges) {
        ranges.write_to(&mut self.tries[family as usize]);
        self.snapshots[family as usize] = None;
    }

    fn ranges(
        &mut self,
        within: RoutePrefix,
        covering: Option<BestRoute>,
        routes: impl Iterator<Item = BestRoute>,
        paths: &PathStore,
    ) -> NestedRanges {
        let mut ranges = NestedRanges::new(within.keys(), covering.map_or(MISS, |route| self.row(route, paths)));
        routes.for_each(|route| ranges.add(route.0.keys(), self.row(route, paths)));
        ranges
    }

    fn row(&mut self, (prefix, offset): BestRoute, paths: &PathStore) -> u32 {
        let columns = &mut self.columns;
        let key = |&row: &u32| (columns.offsets[row as usize], columns.prefix_lengths[row as usize]);
        let hash = self.hasher.hash_one((offset, prefix.length));
        if let Some(&row) = self.rows.find(hash, |row| key(row) == (offset, prefix.length)) {
            return row;
        }
        let row = columns.offsets.len() as u32;
        self.rows.insert_unique(hash, row, |row| self.hasher.hash_one(key(row)));
        columns.origin_as.push(paths.get(offset).origin_as());
        columns.neighbor_as.push(paths.get(offset).neighbor_as());
        columns.prefix_lengths.push(prefix.length);
        columns.offsets.push(offset);
        row
    }
}
