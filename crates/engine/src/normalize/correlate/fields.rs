//! How the views of a flow give their fields, and how the record that counts takes them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowfold_config::Source;
use flowfold_wire::{Semantics, ie};

use super::process::{FlowView, MeteringProcess};
use super::row::FlowRowLayout;
use crate::batch::{ColumnContent, ColumnSet, SIGN, ValueKind, float_word, signed_word};

/// What becomes of the values in the several records that one process has of a flow.
#[derive(Clone, Copy, PartialEq)]
enum Gathering {
    /// The latest holds, for every record that counts.
    Latest,
    Union,
    /// They add up until a record takes the sum, so that each amount counts once.
    Sum(ValueKind),
}

/// Columns that are given and taken as one.
struct SharedField {
    /// A record has the field if it has any of these.
    columns: Vec<usize>,
    /// These mean something only beside the values of the same record.
    companions: Vec<usize>,
    gathering: Gathering,
}

/// The fields that the views of a flow share, under one program.
pub(super) struct SharedFields {
    pub(super) layout: FlowRowLayout,
    fields: Vec<SharedField>,
    /// A later program has a higher one.
    generation: u64,
}

/// What the views of one flow have given.
pub(super) struct GivenFields {
    generation: u64,
    row: Box<[u64]>,
    /// For each field, the first process that had it. No other gives it.
    givers: Box<[Option<MeteringProcess>]>,
}

impl SharedFields {
    /// It adds the last columns that are needed.
    pub(super) fn new(columns: &mut ColumnSet, keys: &[usize]) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(0);
        let field = |column, companions, gathering| SharedField { columns: vec![column], companions, gathering };
        let identity = columns.contents.iter().position(|content| *content == ColumnContent::Identity);
        let mut totals =
            SharedField { columns: Vec::new(), companions: Vec::from_iter(identity), gathering: Gathering::Latest };
        let mut fields = Vec::new();
        let mut names = Vec::new();
        for (column, content) in columns.contents.clone().into_iter().enumerate() {
            let kind = columns.kind(column);
            let is_number = matches!(kind, ValueKind::Unsigned { .. } | ValueKind::Signed | ValueKind::Float);
            match content {
                ColumnContent::Source { source: Source::Name(name), .. } => names.push((name, column)),
                // The enrich stage makes these from the joined flow.
                ColumnContent::Source { source: Source::Derived(_), .. } => {}
                ColumnContent::Source { source, .. } if keys.contains(&column) || is_never_taken(&source) => {}
                ColumnContent::Source { source: Source::Element(element), .. } if is_number => {
                    match element.semantics {
                        Semantics::DeltaCounter => fields.push(field(column, Vec::new(), Gathering::Sum(kind))),
                        Semantics::TotalCounter => totals.columns.push(column),
                        Semantics::Flags => fields.push(field(column, Vec::new(), Gathering::Union)),
                        _ => fields.push(field(column, Vec::new(), Gathering::Latest)),
                    }
                }
                ColumnContent::Source { .. } => fields.push(field(column, Vec::new(), Gathering::Latest)),
                ColumnContent::Increase(source) => {
                    let identity = columns.index(ColumnContent::IncreaseIdentity(source));
                    fields.push(field(column, vec![identity], Gathering::Sum(kind)));
                }
                _ => {}
            }
        }
        // A record whose own interface has no name must not get the name of another router's. A label is absent only
        // where the number is.
        for &(name, _) in &names {
            columns.index(ColumnContent::Label(name));
        }
        for (column, content) in columns.contents.iter().enumerate() {
            if let ColumnContent::Label(label) = content {
                let of_label = names.iter().filter(|(name, _)| name == label).map(|&(_, column)| column);
                fields.push(field(column, of_label.collect(), Gathering::Latest));
            }
        }
        fields.extend(Some(totals).filter(|totals| !totals.columns.is_empty()));
        Self { layout: FlowRowLayout::new(columns), fields, generation: GENERATIONS.fetch_add(1, Relaxed) }
    }

    /// The octets that one [`GivenFields`] allocates.
    pub(super) fn given_bytes(&self) -> usize {
        self.layout.words * 8 + self.fields.len() * size_of::<Option<MeteringProcess>>()
    }

    fn is_in(&self, field: &SharedField, row: &[u64]) -> bool {
        field.columns.iter().any(|&column| self.layout.has(row, column))
    }

    fn copy(&self, field: &SharedField, from: &[u64], to: &mut [u64]) {
        field.columns.iter().chain(&field.companions).for_each(|&column| self.layout.copy(column, from, to));
    }

    /// Adds the fields of a record. What was given under an earlier program is dropped, as it has other columns.
    pub(super) fn give(&self, view: FlowView, row: &[u64], given: &mut Option<GivenFields>) {
        given.take_if(|given| given.generation < self.generation);
        let given = given.get_or_insert_with(|| GivenFields {
            generation: self.generation,
            row: vec![0; self.layout.words].into(),
            givers: vec![None; self.fields.len()].into(),
        });
        if given.generation != self.generation {
            return;
        }
        for (field, giver) in self.fields.iter().zip(&mut given.givers).filter(|(field, _)| self.is_in(field, row)) {
            if !giver.get_or_insert(MeteringProcess::new(view)).goes_on_with(view) {
                continue;
            }
            let word = self.layout.first_word(field.columns[0]);
            let before = self.is_in(field, &given.row).then_some(given.row[word]);
            self.copy(field, row, &mut given.row);
            match (field.gathering, before) {
                (Gathering::Union, Some(before)) => given.row[word] |= before,
                (Gathering::Sum(kind), Some(before)) => given.row[word] = add(kind, before, row[word]),
                _ => {}
            }
        }
    }

    /// Completes a record that counts. `has_given` says that its own amounts are among those given.
    pub(super) fn take(&self, given: &mut GivenFields, row: &mut [u64], has_given: bool) {
        if given.generation != self.generation {
            return;
        }
        for field in &self.fields {
            if !self.is_in(field, &given.row) {
                continue;
            }
            let is_own = self.is_in(field, row);
            if !is_own {
                self.copy(field, &given.row, row);
            }
            let word = self.layout.first_word(field.columns[0]);
            match field.gathering {
                Gathering::Sum(kind) if is_own && has_given => {
                    given.row[word] = subtract(kind, given.row[word], row[word])
                }
                Gathering::Sum(_) => self.layout.set_present(&mut given.row, field.columns[0], false),
                _ => {}
            }
        }
    }
}

/// A record's times, octets and exporter say what counts, and where.
fn is_never_taken(source: &Source) -> bool {
    let own = [
        ie::flowStartMilliseconds,
        ie::flowEndMilliseconds,
        ie::octetDeltaCount,
        ie::exporterIPv4Address,
        ie::exporterIPv6Address,
    ];
    source.elements().any(|element| own.contains(&element))
}

fn add(kind: ValueKind, sum: u64, amount: u64) -> u64 {
    match kind {
        ValueKind::Signed => signed_word(((sum ^ SIGN) as i64).saturating_add((amount ^ SIGN) as i64)),
        ValueKind::Float => float_word((kind.as_float(sum) + kind.as_float(amount)).clamp(f64::MIN, f64::MAX)),
        _ => sum.saturating_add(amount),
    }
}

fn subtract(kind: ValueKind, sum: u64, amount: u64) -> u64 {
    match kind {
        ValueKind::Signed => signed_word(((sum ^ SIGN) as i64).saturating_sub((amount ^ SIGN) as i64)),
        ValueKind::Float => add(kind, sum, float_word(-kind.as_float(amount))),
        _ => sum.saturating_sub(amount),
    }
}
