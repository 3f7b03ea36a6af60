//! Normalised flows, with a column for each input that some rule reads.

use std::net::IpAddr;
use std::ops::Range;

use super::columns::{ColumnSet, END, START};
use super::kind::{Fit, MOST_WORDS, ValueKind};
use super::routing::BatchRoutes;
use super::vector::{BATCH, Vector};

pub(crate) struct Column {
    pub(crate) kind: ValueKind,
    /// There is a vector for each word of the kind. An absent value's words are zero, unless it is of octets.
    pub(crate) vectors: Vec<Vector>,
    pub(crate) absent: [bool; BATCH],
    pub(crate) any_absent: bool,
}

impl Column {
    pub(crate) fn new(kind: ValueKind) -> Self {
        Self { kind, vectors: vec![Vector::ZEROS; kind.words()], absent: [false; BATCH], any_absent: false }
    }

    #[inline]
    pub(crate) fn reset(&mut self) {
        if std::mem::take(&mut self.any_absent) {
            self.absent = [false; BATCH];
        }
    }

    #[inline]
    pub(crate) fn set_absent(&mut self, rows: Range<usize>) {
        if !matches!(self.kind, ValueKind::Bytes { .. }) {
            self.vectors.iter_mut().for_each(|vector| vector[rows.clone()].fill(0));
        }
        self.absent[rows].fill(true);
        self.any_absent = true;
    }

    #[inline(always)]
    pub(crate) fn is_all_absent(&self, len: usize) -> bool {
        self.any_absent && self.absent[..len].iter().fold(true, |all, &absent| all & absent)
    }

    /// Stores the words that `write` makes, or marks the row absent if it makes none.
    #[inline(always)]
    pub(crate) fn set_with(&mut self, row: usize, write: impl FnOnce(ValueKind, &mut [u64]) -> Fit) -> Fit {
        // Clearing the large buffer for each row would cost more than most values do.
        const NARROW_WORDS: usize = 3;
        let mut narrow;
        let mut wide;
        let words: &mut [u64] = if self.vectors.len() <= NARROW_WORDS {
            narrow = [0; NARROW_WORDS];
            &mut narrow
        } else {
            wide = [0; MOST_WORDS];
            &mut wide
        };
        let fit = write(self.kind, words);
        let absent = matches!(fit, Fit::Empty | Fit::Unfit);
        self.vectors.iter_mut().zip(words).for_each(|(vector, word)| vector[row] = if absent { 0 } else { *word });
        self.absent[row] = absent;
        self.any_absent |= absent;
        fit
    }

    /// A row's value, as a function that gives each of its words by index.
    #[inline(always)]
    pub(crate) fn value(&self, row: usize) -> impl Fn(usize) -> u64 + Copy {
        move |word| self.vectors[word][row]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ColumnId {
    Normalized(usize),
    Derived(usize),
}

pub(crate) struct Batch {
    pub(crate) len: usize,
    /// The columns that normalising fills, in the order of the [`ColumnSet`].
    pub(crate) columns: Vec<Column>,
    /// The columns that enrichment makes from the normalised ones.
    pub(crate) derived: Vec<Column>,
    /// The enrich stage fills this, for each routing table that the rules use.
    pub(crate) routes: Vec<BatchRoutes>,
    /// Marks the rows that do not count as flows: a reverse direction without traffic, or a duplicate.
    pub(crate) discarded: [bool; BATCH],
    pub(crate) any_discarded: bool,
    /// For each run of rows from one exporter, its first row and the exporter's address.
    exporters: Vec<(usize, Option<IpAddr>)>,
}

impl Batch {
    pub(crate) fn new(columns: &ColumnSet, derived: impl Iterator<Item = ValueKind>) -> Self {
        let mut columns: Vec<_> = (0..columns.contents.len()).map(|column| Column::new(columns.kind(column))).collect();
        // Times are checked in whole SIMD registers, in which a zero beyond the batch's rows would count as unset.
        for column in [START, END] {
            columns[column].vectors[0] = Vector::ONES;
        }
        Self {
            len: 0,
            columns,
            derived: derived.map(Column::new).collect(),
            routes: Vec::new(),
            discarded: [false; BATCH],
            any_discarded: false,
            exporters: Vec::with_capacity(BATCH),
        }
    }

    #[inline(always)]
    pub(crate) fn numbers(&self, column: usize) -> &Vector {
        &self.columns[column].vectors[0]
    }

    #[inline(always)]
    pub(crate) fn column(&self, id: ColumnId) -> &Column {
        match id {
            ColumnId::Normalized(index) => &self.columns[index],
            ColumnId::Derived(index) => &self.derived[index],
        }
    }

    /// Notes who has sent the rows that are added next.
    #[inline(always)]
    pub(crate) fn begin_exporter(&mut self, address: Option<IpAddr>) {
        match self.exporters.last_mut() {
            Some((first_row, last)) if *first_row == self.len => *last = address,
            _ => self.exporters.push((self.len, address)),
        }
    }

    /// The address that a row came from. IPFIX files and Kafka have none.
    pub(crate) fn exporter(&self, row: usize) -> Option<IpAddr> {
        let runs = self.exporters.partition_point(|&(first_row, _)| first_row <= row);
        self.exporters[..runs].last()?.1
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
        self.exporters.clear();
        self.routes.clear();
        for column in &mut self.columns {
            column.reset();
        }
        if std::mem::take(&mut self.any_discarded) {
            self.discarded = [false; BATCH];
        }
    }
}
