//! The enrich stage: makes the columns that keys are read from, by masks, look-ups and the like (RFC 7015, 5.2).
//!
//! Rules that derive a key in the same way share its column. A column that only rules with a `match` or an `after` need
//! is filled once each has selected its flows, so that a narrow rule does not pay for the flows of the others.

mod key_plan;
mod look_up;
mod operation;
mod routes;

use flowfold_config::RouteMap;
use flowfold_sys::vectorised;

pub(crate) use self::key_plan::{KeyPlanner, PlannedKey};
use self::operation::{Operation, OtherColumns};
use crate::batch::{Batch, BatchRoutes, Column, ColumnId, Selection, ValueKind};

/// How each of a batch's derived columns is made. A column comes after the column that it is made from.
#[derive(Default)]
pub(crate) struct Enrichment {
    derivations: Vec<Derivation>,
    /// For each derived field that a value reads, its column, and the normalised column that it is copied to.
    copies: Vec<(ColumnId, usize)>,
    /// The routing tables that are used, and the normalised column of the exporters, which chooses among their routers.
    route_maps: Vec<RouteMap>,
    exporters: usize,
}

struct Derivation {
    input: ColumnId,
    further: Vec<ColumnId>,
    operation: Operation,
    kind: ValueKind,
    for_every_flow: bool,
}

impl Enrichment {
    fn add(&mut self, new: Derivation) -> ColumnId {
        let is_same = |old: &Derivation| {
            (old.input, &old.further) == (new.input, &new.further)
                && old.kind == new.kind
                && old.operation == new.operation
        };
        if let Some(index) = self.derivations.iter().position(is_same) {
            self.derivations[index].for_every_flow |= new.for_every_flow;
            return ColumnId::Derived(index);
        }
        self.derivations.push(new);
        ColumnId::Derived(self.derivations.len() - 1)
    }

    pub(crate) fn route_maps(&self) -> &[RouteMap] {
        &self.route_maps
    }

    pub(crate) fn kinds(&self) -> impl Iterator<Item = ValueKind> {
        self.derivations.iter().map(|derivation| derivation.kind)
    }

    /// Fills the columns that some rule needs for every flow.
    pub(crate) fn enrich(&self, batch: &mut Batch, flows: &Selection) {
        let exporters = &batch.columns[self.exporters].vectors;
        for map in &self.route_maps {
            batch.routes.push(vectorised(
                #[inline(always)]
                || BatchRoutes::new(map.routes.load(), exporters, batch.len),
            ));
        }
        for (index, derivation) in self.derivations.iter().enumerate() {
            if derivation.for_every_flow {
                self.derive(index, batch, flows);
            }
        }
        for &(from, to) in &self.copies {
            let (from, to) = match from {
                ColumnId::Derived(from) => (&batch.derived[from], &mut batch.columns[to]),
                ColumnId::Normalized(from) => {
                    let [from, to] = batch.columns.get_disjoint_mut([from, to]).expect("a field is not its own source");
                    (&*from, to)
                }
            };
            fill_absent(from, flows, to);
        }
    }

    /// Fills `rows` of a column if [`Self::enrich`] has left it out.
    pub(crate) fn complete(&self, column: ColumnId, batch: &mut Batch, rows: &Selection) {
        if let ColumnId::Derived(index) = column
            && !self.derivations[index].for_every_flow
        {
            self.complete(self.derivations[index].input, batch, rows);
            self.derivations[index].further.iter().for_each(|&input| self.complete(input, batch, rows));
            self.derive(index, batch, rows);
        }
    }

    fn derive(&self, index: usize, batch: &mut Batch, rows: &Selection) {
        let derivation = &self.derivations[index];
        let (earlier, rest) = batch.derived.split_at_mut(index);
        let others = OtherColumns {
            normalized: &batch.columns,
            derived: earlier,
            further: &derivation.further,
            route_maps: &self.route_maps,
            routes: &batch.routes,
        };
        vectorised(
            #[inline(always)]
            || derivation.operation.apply(&others, batch.len, rows, others.get(derivation.input), &mut rest[0]),
        );
    }
}

/// A row that has a value already has it from an earlier aggregation.
fn fill_absent(from: &Column, rows: &Selection, to: &mut Column) {
    let largest = u64::MAX >> (64 - to.kind.bits(0));
    for row in rows.iter().filter(|&row| !from.absent[row]) {
        if std::mem::take(&mut to.absent[row]) {
            to.vectors.iter_mut().zip(&from.vectors).for_each(|(to, from)| to[row] = from[row]);
            to.vectors[0][row] = to.vectors[0][row].min(largest);
        }
    }
}
