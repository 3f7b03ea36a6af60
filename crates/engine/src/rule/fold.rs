//! Folds some rows of a batch into the tables of one interval.

use flowfold_numa::vectorised;

use super::aggregation::Aggregation;
use super::side::{self, SideKind};
use super::slot::{Op, Share, add_saturating};
use crate::flow::{BATCH, Batch, Column, END, Lane, START, Selection};
use crate::table::{Found, Lanes, TABLE_MIXER, Table};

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
        let mut saturated = 0;
        let keys = Lanes { hashes: &self.keys.hashes, word: &|word| &self.keys.words[word] };
        table.upsert_all(self.rows.rows(), keys, &mut |found| saturated += self.fold_slots(found));
        saturated
    }

    /// A pass over the rows for each slot, so that what to do is decided once and not for each row.
    fn fold_slots(&self, found: &mut Found<'_>) -> usize {
        let slots = &self.aggregation.slots;
        let (mut index, mut saturated) = (0, 0);
        while index < slots.len() {
            // Neighbouring sums share a pass.
            let sums = slots[index..].iter().take(3).take_while(|slot| slot.op == Op::Sum).count();
            saturated += match sums {
                0 => self.fold_slot(found, index),
                1 => self.fold_sums::<1>(found, index),
                2 => self.fold_sums::<2>(found, index),
                _ => self.fold_sums::<3>(found, index),
            };
            index += sums.max(1);
        }
        saturated
    }

    #[inline(never)]
    fn fold_sums<const SUMS: usize>(&self, found: &mut Found<'_>, first: usize) -> usize {
        let amounts: [&Lane; SUMS] = std::array::from_fn(|sum| &self.input(first + sum).lanes[0]);
        let (at, mut saturated) = (self.aggregation.slots[first].at, 0);
        found.for_each_part(at, SUMS, |row, sums| {
            sums.iter_mut().zip(amounts).for_each(|(sum, amounts)| add_saturating(sum, amounts[row], &mut saturated));
        });
        saturated
    }

    #[inline(never)]
    fn fold_slot(&self, found: &mut Found<'_>, index: usize) -> usize {
        let (slot, column) = (self.aggregation.slots[index], self.input(index));
        let (starts, ends) = (self.batch.lane(START), self.batch.lane(END));
        let mut saturated = 0;
        if !matches!(slot.op, Op::Side(_)) {
            found.for_each(|row, state| {
                if !column.absent[row] && (slot.share != Share::Whole || self.is_assigned(row)) {
                    slot.fold(state, column, row, [starts[row], ends[row]], &mut saturated);
                }
            });
        }
        saturated
    }

    fn fold_side(&self, index: usize, table: &mut Table) {
        let (slot, kind) = self.aggregation.sides[index];
        let (column, len) = (self.input(slot), self.batch.len);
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
        let keys = Lanes { hashes: &hashes, word: &|word| own.get(word).unwrap_or_else(|| &more[word - own.len()]) };
        let (ends, values) = (self.batch.lane(END), &column.lanes[0]);
        table.upsert_all(rows.rows(), keys, &mut |found| match kind {
            SideKind::Distinct => {}
            SideKind::Entropy => found.for_each(|_, state| kind.combine(state, &[1])),
            SideKind::Sketch => found.for_each(|row, state| side::raise_register(state, registers[row])),
            SideKind::Totals => found.for_each(|row, state| kind.combine(state, &[ends[row], values[row]])),
        });
    }
}
