//! Folds some rows of a batch into the tables of one interval.

use flowfold_numa::vectorised;

use super::aggregation::Aggregation;
use super::side::{self, SideKind};
use super::slot::{Op, Share, add_saturating};
use crate::flow::{BATCH, Batch, Column, END, Lane, START, Selection};
use crate::table::{RowSize, TABLE_MIXER, Table};

/// The rows' keys, a lane for each word, and their hashes.
pub(crate) struct Keys {
    pub(crate) words: Vec<Lane>,
    pub(crate) hashes: Lane,
}

impl Keys {
    pub(crate) fn new(words: usize) -> Self {
        Self { words: vec![[0; BATCH]; words], hashes: [1; BATCH] }
    }

    #[inline(always)]
    pub(crate) fn hash(&mut self, len: usize) {
        hash_lanes(self.words.iter(), len, &mut self.hashes);
    }
}

#[inline(always)]
fn hash_lanes<'a>(lanes: impl DoubleEndedIterator<Item = &'a Lane> + Clone, len: usize, hashes: &mut Lane) {
    /// As many as stay in vector registers.
    const AT_ONCE: usize = 32;
    let mixer = *TABLE_MIXER;
    for (block, out) in hashes.as_chunks_mut::<AT_ONCE>().0.iter_mut().enumerate().take(len.div_ceil(AT_ONCE)) {
        let mut some = [0; AT_ONCE];
        for lane in lanes.clone().rev() {
            some.iter_mut()
                .zip(&lane.as_chunks::<AT_ONCE>().0[block])
                .for_each(|(hash, word)| *hash = mixer.mix(*hash ^ word));
        }
        *out = some;
    }
}

/// What goes into one interval.
pub(crate) struct Group<'a> {
    pub(crate) aggregation: &'a Aggregation,
    pub(crate) batch: &'a Batch,
    pub(crate) keys: &'a Keys,
    pub(crate) rows: &'a Selection,
    /// For each slot, its column in the batch.
    pub(crate) inputs: &'a [usize],
    pub(crate) identity: Option<usize>,
    pub(crate) pieces: Option<&'a Pieces>,
}

/// The parts of flows that cover several intervals, for one of those intervals.
pub(crate) struct Pieces {
    /// For each slot; unused for those that take whole flows.
    pub(crate) amounts: Vec<Column>,
    /// Whether the distribution gives the interval any of the flow.
    pub(crate) assigned: [bool; BATCH],
}

impl Group<'_> {
    #[inline(always)]
    fn input(&self, slot: usize) -> &Column {
        match self.pieces {
            Some(pieces) if self.aggregation.slots[slot].share != Share::Whole => &pieces.amounts[slot],
            _ => &self.batch.columns[self.inputs[slot]],
        }
    }

    #[inline(always)]
    fn is_assigned(&self, row: usize) -> bool {
        self.pieces.is_none_or(|pieces| pieces.assigned[row])
    }

    /// Returns how many sums saturated.
    pub(crate) fn fold(&self, tables: &mut [Table]) -> usize {
        let Some((table, sides)) = tables.split_first_mut() else { return 0 };
        for (index, table) in sides.iter_mut().enumerate() {
            self.fold_side(index, table);
        }
        let size = self.aggregation.sizes[0];
        if !self.aggregation.slots.iter().all(|slot| slot.op == Op::Sum) {
            return self.fold_any(table);
        }
        // Rows of sums alone, with every width a constant, make the tightest loop.
        macro_rules! dispatch {
            ($($sums:literal)*) => {
                match (size.key, size.state) {
                    $((1, $sums) => self.fold_sums::<1, $sums>(table),
                    (2, $sums) => self.fold_sums::<2, $sums>(table),
                    (_, $sums) => self.fold_sums::<0, $sums>(table),)*
                    _ => self.fold_any(table),
                }
            };
        }
        dispatch!(1 2 3 4)
    }

    /// `KEY` is the key's words, or 0 for any number.
    #[inline(never)]
    fn fold_sums<const KEY: usize, const SUMS: usize>(&self, table: &mut Table) -> usize {
        let size = RowSize { key: if KEY == 0 { self.keys.words.len() } else { KEY }, state: SUMS };
        let amounts: [&Lane; SUMS] = std::array::from_fn(|slot| &self.input(slot).lanes[0]);
        let words = &self.keys.words[..size.key];
        let mut saturated = 0;
        let add = |row: usize, state: &mut [u64]| {
            (0..SUMS).for_each(|sum| add_saturating(&mut state[sum], amounts[sum][row], &mut saturated));
        };
        let key = |word: usize, row: usize| words[word][row];
        vectorised(
            #[inline(always)]
            || table.upsert_all(size, self.rows.rows(), &self.keys.hashes, key, add),
        );
        saturated
    }

    #[inline(never)]
    fn fold_any(&self, table: &mut Table) -> usize {
        let (size, words) = (self.aggregation.sizes[0], &self.keys.words);
        let (starts, ends) = (self.batch.lane(START), self.batch.lane(END));
        let mut saturated = 0;
        table.upsert_all(
            size,
            self.rows.rows(),
            &self.keys.hashes,
            |word, row| words[word][row],
            |row, state| {
                for (index, slot) in self.aggregation.slots.iter().enumerate() {
                    let column = self.input(index);
                    if !column.absent[row] && (slot.share != Share::Whole || self.is_assigned(row)) {
                        slot.fold(state, column, row, [starts[row], ends[row]], &mut saturated);
                    }
                }
            },
        );
        saturated
    }

    fn fold_side(&self, index: usize, table: &mut Table) {
        let (slot, kind) = self.aggregation.sides[index];
        let (size, column, len) = (self.aggregation.sizes[1 + index], self.input(slot), self.batch.len);
        let rows = self.rows.filter(|row| !column.absent[row] & self.is_assigned(row));
        let (mut groups, mut registers, mut hashes) = ([0; BATCH], [0; BATCH], [1; BATCH]);
        let more = match (kind, self.identity) {
            (SideKind::Sketch, _) => {
                vectorised(
                    #[inline(always)]
                    || side::sketch(&column.lanes, len, &mut groups, &mut registers),
                );
                std::slice::from_ref(&groups)
            }
            (SideKind::Totals, Some(identity)) => &self.batch.columns[identity].lanes,
            _ => &column.lanes,
        };
        let own = &self.keys.words;
        vectorised(
            #[inline(always)]
            || hash_lanes(own.iter().chain(more), len, &mut hashes),
        );
        let key = |word: usize, row: usize| own.get(word).unwrap_or_else(|| &more[word - own.len()])[row];
        table.upsert_all(size, rows.rows(), &hashes, key, |row, state| match kind {
            SideKind::Distinct => {}
            SideKind::Entropy => kind.combine(state, &[1]),
            SideKind::Sketch => side::raise_register(state, registers[row]),
            SideKind::Totals => kind.combine(state, &[self.batch.lane(END)[row], column.lanes[0][row]]),
        });
    }
}
