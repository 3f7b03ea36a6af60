//! One flow's values, taken out of the columns of a batch.

use std::ops::Range;

use crate::batch::{Batch, ColumnSet};

/// Where a row has each column: first a bit for each that says that it is present, and then their words.
pub(super) struct FlowRowLayout {
    columns: Vec<Range<usize>>,
    pub(super) words: usize,
}

impl FlowRowLayout {
    pub(super) fn new(columns: &ColumnSet) -> Self {
        let mut words = columns.contents.len().div_ceil(64);
        let place = |column| {
            let start = words;
            words += columns.kind(column).words();
            start..words
        };
        Self { columns: (0..columns.contents.len()).map(place).collect(), words }
    }

    pub(super) fn has(&self, row: &[u64], column: usize) -> bool {
        row[column / 64] >> (column % 64) & 1 == 1
    }

    pub(super) fn set_present(&self, row: &mut [u64], column: usize, is_present: bool) {
        row[column / 64] = row[column / 64] & !(1 << (column % 64)) | u64::from(is_present) << (column % 64);
    }

    pub(super) fn first_word(&self, column: usize) -> usize {
        self.columns[column].start
    }

    pub(super) fn copy(&self, column: usize, from: &[u64], to: &mut [u64]) {
        let words = self.columns[column].clone();
        to[words.clone()].copy_from_slice(&from[words]);
        self.set_present(to, column, self.has(from, column));
    }

    /// Sets `row` to the flow at this index of a batch.
    pub(super) fn read(&self, batch: &Batch, index: usize, row: &mut [u64]) {
        for (at, (column, words)) in batch.columns.iter().zip(&self.columns).enumerate() {
            row[words.clone()].iter_mut().zip(&column.vectors).for_each(|(word, vector)| *word = vector[index]);
            self.set_present(row, at, !column.absent[index]);
        }
    }

    /// The batch must have room.
    pub(super) fn append(&self, row: &[u64], batch: &mut Batch) {
        let index = batch.len;
        batch.len += 1;
        for (at, (column, words)) in batch.columns.iter_mut().zip(&self.columns).enumerate() {
            column.vectors.iter_mut().zip(&row[words.clone()]).for_each(|(vector, &word)| vector[index] = word);
            column.absent[index] = !self.has(row, at);
            column.any_absent |= column.absent[index];
        }
    }
}
