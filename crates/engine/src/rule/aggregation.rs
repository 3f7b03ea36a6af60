//! The structure of a rule's rows: all that is needed to combine them and to work out their values.

use flowfold_config::{EngineSettings, Function, Interval, Rule, RuleValue, Source};
use flowfold_wire::{ElementId, Field, Semantics, ie};

use super::function::{AggregateFunction, Operator, Share, add_saturating};
use super::identity::RuleIdentity;
use super::interval::{IntervalBounds, interval_at, is_imposed};
use super::packing::KeyPacking;
use super::side::SideKind;
use super::table_key::{KeyCoding, TableKey};
use crate::batch::{ColumnContent, ColumnSet, END, START};
use crate::table::{RowSize, Table, with_constant_width};

/// A rule's id stays the same over a reload that keeps its identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RuleId(pub(crate) u64);

pub struct Aggregation {
    pub id: RuleId,
    pub rule: Rule,
    /// This is equal, in any process, for rules whose rows can be combined.
    pub(crate) identity: RuleIdentity,
    pub(crate) packing: KeyPacking,
    pub(crate) table_key: TableKey,
    /// There is an aggregate function for each value. Rows whose times come from their flows have two more, for the
    /// start and the end.
    pub(crate) functions: Vec<AggregateFunction>,
    /// Whether every function is a sum of integers, which has quicker paths.
    pub(crate) only_sums: bool,
    /// The index and the kind of each aggregate function that has a side table.
    pub(crate) sides: Vec<(usize, SideKind)>,
    /// The place of each sketch in a row's state.
    pub(crate) sketches: Vec<usize>,
    /// The size of a row with its full key.
    pub(crate) full_size: RowSize,
    /// The size of a row in the main table, and then in each side table. With time composition, a key ends in its
    /// flow's start and end.
    pub(crate) sizes: Vec<RowSize>,
    /// For each function, the column that it reads.
    pub(crate) inputs: Vec<usize>,
    /// For each function of a total counter, the column that tells its side table's entries apart.
    pub(crate) identities: Vec<Option<usize>>,
    /// The most intervals that one flow is spread over.
    pub(crate) most_intervals: u64,
    /// How many distant intervals one exporter may open at a stretch. One flow of `most_intervals` always fits in half.
    pub(crate) intervals_per_exporter: u64,
}

/// An aggregate function that has no place in the row's state yet.
struct FunctionPlan {
    operator: Operator,
    share: Share,
    column: usize,
}

/// Plans the aggregate function for a value, and adds the column that it reads.
fn plan_value(value: &RuleValue, divides: bool, enterprise: u32, columns: &mut ColumnSet) -> FunctionPlan {
    let output = &value.output;
    let plain = ColumnContent::of;
    let is_other = |source: &Source| !matches!(source, Source::Element(field) if field.element == output.element);
    // An earlier aggregation's result stands in for the flows behind it.
    let reaggregated = |source: &Source| {
        let is_vendors = !matches!(output.element.enterprise, 0 | ElementId::REVERSE) && is_other(source);
        let own = Some(output.clone()).filter(|own| own.element.enterprise == enterprise || is_vendors);
        ColumnContent::Source { source: source.clone(), instead: own }
    };
    // IANA's own minima and maxima, such as `minimumTTL`, mean the same whoever made them.
    let extreme = |source: &Source| {
        let is_extreme = output.name.starts_with("min") || output.name.starts_with("max");
        if is_other(source) && is_extreme {
            ColumnContent::Source { source: source.clone(), instead: Some(output.clone()) }
        } else {
            reaggregated(source)
        }
    };
    // A vendor's field that is summed is a counter, which a biflow's reverse direction does not repeat.
    let summed = |source: &Source| match source {
        Source::Element(field) if !matches!(field.element.enterprise, 0 | ElementId::REVERSE) => {
            reaggregated(&Source::Element(Field { semantics: Semantics::DeltaCounter, ..field.clone() }))
        }
        _ => reaggregated(source),
    };
    let side = |kind, source| (Operator::Side(kind), Share::Whole, plain(source));
    let (operator, share, content) = match &value.function {
        Function::Counter(source) => (Operator::Sum, Share::Divided, summed(source)),
        // An earlier aggregation's rate is no sum, so it cannot stand in for the counter.
        Function::Rate { of, .. } => (Operator::Sum, Share::Divided, plain(of)),
        Function::FloatSum(source) => (Operator::FloatSum, Share::Divided, summed(source)),
        Function::Union(source) => (Operator::Union, Share::Whole, reaggregated(source)),
        Function::Min(source) => (Operator::Extreme { minimum: true }, Share::Whole, extreme(source)),
        Function::Max(source) => (Operator::Extreme { minimum: false }, Share::Whole, extreme(source)),
        Function::First(source) => (Operator::FirstOrLast { first: true }, Share::Whole, reaggregated(source)),
        Function::Last(source) => (Operator::FirstOrLast { first: false }, Share::Whole, reaggregated(source)),
        Function::Mean(source) => (Operator::Moments { spread: false }, Share::Whole, plain(source)),
        Function::StdDev(source) => (Operator::Moments { spread: true }, Share::Whole, plain(source)),
        Function::TotalCounter(source) if divides => {
            (Operator::Side(SideKind::Totals), Share::Divided, ColumnContent::Increase(source.clone()))
        }
        Function::TotalCounter(source) => side(SideKind::Totals, source),
        Function::Distinct { source, approximate: false } => side(SideKind::Distinct, source),
        Function::Distinct { source, approximate: true } => (Operator::Sketch, Share::Whole, plain(source)),
        Function::Entropy(source) => side(SideKind::Entropy, source),
        Function::Flows => (Operator::Sum, Share::Divided, ColumnContent::FlowCount(ie::deltaFlowCount)),
        Function::FlowFraction => (Operator::FloatSum, Share::Divided, ColumnContent::FlowFraction(output.element)),
        Function::FlowsPresent => (Operator::Sum, Share::Every, ColumnContent::FlowCount(ie::originalFlowsPresent)),
        Function::FlowsInitiated => (Operator::Sum, Share::First, ColumnContent::FlowCount(ie::originalFlowsInitiated)),
        Function::FlowsCompleted => (Operator::Sum, Share::Last, ColumnContent::FlowCount(ie::originalFlowsCompleted)),
    };
    FunctionPlan { operator, share, column: columns.index(content) }
}

/// [`plan_value`] for the times of a rule that takes them from its flows.
fn plan_times(interval: &Interval) -> Vec<FunctionPlan> {
    if !matches!(interval, Interval::Span | Interval::Compose { .. }) {
        return Vec::new();
    }
    let extreme =
        |minimum, column| FunctionPlan { operator: Operator::Extreme { minimum }, share: Share::Whole, column };
    vec![extreme(true, START), extreme(false, END)]
}

impl Aggregation {
    pub(crate) fn new(
        id: RuleId,
        rule: &Rule,
        packing: KeyPacking,
        codings: &[KeyCoding],
        settings: &EngineSettings,
        columns: &mut ColumnSet,
    ) -> Self {
        let values = rule
            .values
            .iter()
            .map(|value| plan_value(value, rule.distribution.divides(), settings.enterprise, columns));
        let values: Vec<_> = values.chain(plan_times(&rule.interval)).collect();
        let mut functions = Vec::new();
        let mut inputs = Vec::new();
        let mut state = 0;
        for FunctionPlan { operator, share, column } in values {
            let function = AggregateFunction { operator, share, kind: columns.kind(column), offset: state };
            state += function.words();
            functions.push(function);
            inputs.push(column);
        }
        let flow_identity = |value: &RuleValue| match &value.function {
            Function::TotalCounter(source) if rule.distribution.divides() => {
                Some(columns.index(ColumnContent::IncreaseIdentity(source.clone())))
            }
            Function::TotalCounter(_) => Some(columns.index(ColumnContent::Identity)),
            _ => None,
        };
        let identities = rule.values.iter().map(flow_identity).collect();
        let side = |(index, function): (usize, &AggregateFunction)| {
            if let Operator::Side(kind) = function.operator { Some((index, kind)) } else { None }
        };
        let sides: Vec<_> = functions.iter().enumerate().filter_map(side).collect();
        let sketches = functions.iter().filter(|function| function.operator == Operator::Sketch);
        let sketches = sketches.map(|function| function.offset).collect();
        let table_key = TableKey::new(&packing, codings);
        let times = if matches!(rule.interval, Interval::Compose { .. }) { 2 } else { 0 };
        let key = table_key.words + times;
        let mut sizes = vec![RowSize { key, state }];
        sizes.extend(sides.iter().map(|&(function, kind)| kind.size(key, functions[function].kind)));
        let identity = RuleIdentity::new(rule, &settings.rules, &packing, &functions);
        let only_sums = functions.iter().all(|function| function.operator == Operator::Sum);
        Self {
            id,
            rule: rule.clone(),
            identity,
            full_size: RowSize { key: packing.words + times, state },
            packing,
            table_key,
            sketches,
            functions,
            only_sums,
            sides,
            sizes,
            inputs,
            identities,
            most_intervals: settings.limits.intervals_per_flow as u64,
            intervals_per_exporter: settings.limits.intervals_per_exporter.max(2 * settings.limits.intervals_per_flow)
                as u64,
        }
    }

    /// The octets of one row in the main table, and then in each side table, with the value that the side table serves.
    pub fn row_bytes(&self) -> impl Iterator<Item = (Option<&Field>, usize)> {
        let values = self.sides.iter().map(|&(function, _)| Some(&self.rule.values[function].output));
        std::iter::once(None).chain(values).zip(self.sizes.iter().map(|size| size.width() * 8))
    }

    /// The words of a row with its full key, in the table with this index in `sizes`.
    pub(crate) fn full_width(&self, table: usize) -> usize {
        self.sizes[table].width() - self.sizes[0].key + self.full_size.key
    }

    /// The octets that each different value of a text or an exporter's address takes once in an interval.
    pub fn dictionary_bytes(&self) -> impl Iterator<Item = usize> {
        self.table_key.dictionary.iter().map(|size| size.width() * 8)
    }

    /// The values that are approximate distinct counts.
    pub fn sketched_values(&self) -> impl Iterator<Item = &Field> {
        let values = self.rule.values.iter().zip(&self.functions);
        values.filter(|(_, function)| function.operator == Operator::Sketch).map(|(value, _)| &value.output)
    }

    /// The memory that one shard's table needs for `expected_keys`.
    pub fn expected_bytes(&self) -> usize {
        self.rule.expected_keys.saturating_mul(self.sizes[0].most_bytes())
    }

    /// Adds one state to another, but for its sketches, in the table with this index in `sizes`.
    #[inline(always)]
    pub(crate) fn combine(&self, table: usize, state: &mut [u64], other: &[u64], saturated: &mut usize) {
        match table.checked_sub(1) {
            None if self.only_sums => add_all(state, other, saturated),
            None => self.functions.iter().for_each(|function| function.combine(state, other, saturated)),
            Some(side) => self.sides[side].1.combine(state, other),
        }
    }

    /// Combines whole rows, but for their sketches, into a table with this index in `sizes`.
    /// Returns how many sums saturated.
    pub(crate) fn add_rows(&self, index: usize, table: &mut Table, rows: &[u64]) -> usize {
        let RowSize { key, state } = self.sizes[index];
        let mut saturated = 0;
        if index == 0 && self.only_sums {
            with_constant_width!(
                state,
                table.update_all(rows, key + state, |own, other| add_all(
                    &mut own[..state],
                    &other[..state],
                    &mut saturated
                ))
            );
        } else {
            table.update_all(rows, key + state, |own, other| self.combine(index, own, other, &mut saturated));
        }
        saturated
    }

    /// Whether flows for this interval are late: it has closed, or is still far off.
    pub(crate) fn is_late(&self, bounds: IntervalBounds, now: u64) -> bool {
        /// An exporter whose clock is a little ahead is on time, however short the lateness.
        const CLOCK_TOLERANCE: u64 = 60_000;
        let lateness = self.rule.lateness;
        is_imposed(&self.rule.interval)
            && (bounds.end.saturating_add(lateness) <= now
                || bounds.start > now.saturating_add(lateness.max(CLOCK_TOLERANCE)))
    }

    /// Whether flows for the interval that begins at `start` are late.
    pub fn is_late_from(&self, start: u64, now: u64) -> bool {
        self.is_late(interval_at(&self.rule.interval, start), now)
    }

    /// The start of the earliest interval that is still open at `now`.
    pub fn earliest_open(&self, now: u64) -> u64 {
        interval_at(&self.rule.interval, now.saturating_sub(self.rule.lateness)).start
    }

    /// The start of the interval that holds a time.
    pub fn interval_start(&self, time: u64) -> u64 {
        interval_at(&self.rule.interval, time).start
    }

    /// The end of the interval that holds a time.
    pub fn interval_end(&self, time: u64) -> u64 {
        interval_at(&self.rule.interval, time).end
    }

    /// Whether rows belong to intervals of the clock's.
    pub fn has_imposed_interval(&self) -> bool {
        is_imposed(&self.rule.interval)
    }

    /// What becomes of a `deadline` that was set under the settings of `before`, which has the same identity.
    pub fn moved_deadline(&self, before: &Self, deadline: u64, now: u64) -> u64 {
        match self.has_imposed_interval() {
            true => deadline.saturating_add(self.rule.lateness).saturating_sub(before.rule.lateness),
            false if self.rule.flush == before.rule.flush => deadline,
            false => self.next_flush(now),
        }
    }

    /// The latest deadline that an open interval can have. A later deadline was set before the clock stepped back.
    pub fn latest_deadline(&self, start: u64, now: u64) -> u64 {
        self.deadline(interval_at(&self.rule.interval, start), now).saturating_add(self.rule.lateness)
    }

    /// When rows without an imposed interval are next exported.
    pub fn next_flush(&self, now: u64) -> u64 {
        (now / self.rule.flush + 1).saturating_mul(self.rule.flush)
    }

    /// When an interval that opens now is to close.
    pub(crate) fn deadline(&self, bounds: IntervalBounds, now: u64) -> u64 {
        /// Each close makes every shard go through all of its open intervals, so late intervals close together.
        const LATE_STEP: u64 = 250;
        if !is_imposed(&self.rule.interval) {
            return self.next_flush(now);
        }
        (if self.is_late(bounds, now) { now.next_multiple_of(LATE_STEP) } else { bounds.end })
            .saturating_add(self.rule.lateness)
    }
}

#[inline(always)]
fn add_all(sums: &mut [u64], more: &[u64], saturated: &mut usize) {
    sums.iter_mut().zip(more).for_each(|(sum, &more)| add_saturating(sum, more, saturated));
}
