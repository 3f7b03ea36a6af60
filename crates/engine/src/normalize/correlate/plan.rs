//! What `correlate` asks for, in terms of a program's columns.

use flowfold_config::{Correlate, Source};
use flowfold_wire::{Field, ie};

use super::fields::SharedFields;
use super::process::FlowView;
use super::stretch::Stretch;
use crate::batch::{Batch, ColumnContent, ColumnSet, END, START};
use crate::table::STABLE;

/// The reference counts and the allocator's share of a stretch, its given fields and a waiting row.
const ALLOCATION_BYTES: usize = 80;

pub(in crate::normalize) struct CorrelationPlan {
    keys: Vec<usize>,
    point: usize,
    /// The columns that tell the processes of one point apart.
    process: [usize; 2],
    pub(super) fields: SharedFields,
    pub(super) window: u64,
    pub(super) wait: u64,
    /// The stretches may take this much memory, and so may the records that wait.
    pub(super) half_memory: usize,
}

impl CorrelationPlan {
    /// No column may be added after this.
    pub(in crate::normalize) fn new(settings: &Correlate, columns: &mut ColumnSet) -> Self {
        let keys: Vec<_> = settings.keys.iter().map(|source| columns.index(ColumnContent::of(source))).collect();
        let point = columns.index(ColumnContent::Point);
        let process = [ie::meteringProcessId, ie::observationDomainId]
            .map(|element| columns.index(ColumnContent::of(&Source::Element(Field::of(element)))));
        let fields = SharedFields::new(columns, &keys);
        Self {
            keys,
            point,
            process,
            fields,
            window: settings.window,
            wait: settings.wait,
            half_memory: settings.memory / 2,
        }
    }

    /// The most octets that a stretch takes.
    pub(super) fn stretch_bytes(&self) -> usize {
        size_of::<Stretch>() + self.fields.given_bytes() + ALLOCATION_BYTES
    }

    /// A hash of a row's keys, unless it lacks one.
    pub(super) fn flow(&self, batch: &Batch, row: usize) -> Option<[u64; 2]> {
        let columns = || self.keys.iter().map(|&key| &batch.columns[key]);
        let words = || columns().flat_map(|column| &column.vectors).map(|vector| vector[row]);
        let hash = || STABLE.map(|mixer| words().fold(0, |hash, word| mixer.mix(hash ^ word)));
        columns().all(|column| !column.absent[row]).then(hash)
    }

    /// `template` is a hash of the row's template.
    pub(super) fn view(&self, batch: &Batch, row: usize, template: u64) -> FlowView {
        let [point, process, domain, start, end] =
            [self.point, self.process[0], self.process[1], START, END].map(|column| batch.numbers(column)[row]);
        let stream = batch.columns[self.point].vectors[1][row];
        FlowView {
            point: STABLE[0].words(&[point, process, domain]),
            form: STABLE[0].words(&[template, stream]),
            start,
            end,
        }
    }
}
