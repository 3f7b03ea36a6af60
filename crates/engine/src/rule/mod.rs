//! What a rule does with a batch: select, key, distribute over intervals, fold.

mod aggregation;
mod cryptopan;
mod distribute;
mod fold;
mod key;
mod packing;
mod select;
mod share;
mod side;
mod slot;
mod timeline;
mod wide;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_config::{EngineSettings, Rule};

pub use aggregation::{Aggregation, RuleId};
use distribute::{Distributor, Pass};
use fold::Keys;
pub(crate) use fold::fold_parcel;
use key::KeyPlan;
use packing::Packing;
pub(crate) use packing::Part;
use select::Test;
use side::SideKind;
pub(crate) use slot::{Op, Outcome, Slot};
pub(crate) use timeline::{Period, is_imposed, period_at};

use crate::RuleCounters;
use crate::export::Layouts;
use crate::flow::{Batch, Column, Columns, Content, END, START, Selection};
use crate::window::Windows;

/// A rule, bound to the columns of a batch.
pub(crate) struct RulePlan {
    pub(crate) aggregation: Arc<Aggregation>,
    tests: Vec<Test>,
    keys: Vec<KeyPlan>,
    /// For each slot, its column.
    inputs: Vec<usize>,
    identity: Option<usize>,
    most_intervals: u64,
}

impl RulePlan {
    pub(crate) fn new(id: RuleId, rule: &Rule, settings: &EngineSettings, columns: &mut Columns) -> Self {
        let tests = rule.conditions.iter().map(|condition| Test::new(condition, columns)).collect();
        let keys: Vec<_> = rule.keys.iter().map(|key| KeyPlan::new(key, settings.enterprise, columns)).collect();
        let values = rule.values.iter().map(|value| aggregation::plan_value(value, settings.enterprise, columns));
        let values: Vec<_> = values.chain(aggregation::plan_times(&rule.interval)).collect();
        let has_totals = values.iter().any(|&(op, ..)| op == Op::Side(SideKind::Totals));
        let identity = has_totals.then(|| columns.index(Content::Identity));
        let packing = Packing::new(keys.iter().map(|key| key.kind));
        let slots = values.iter().map(|&(op, share, column)| (op, share, columns.kind(column)));
        Self {
            aggregation: Arc::new(Aggregation::new(id, rule, packing, slots, Layouts::new(rule, settings))),
            tests,
            keys,
            inputs: values.iter().map(|&(.., column)| column).collect(),
            identity,
            most_intervals: settings.limits.intervals_per_flow as u64,
        }
    }
}

/// One shard's working space for one rule.
pub(crate) struct RuleRunner {
    key_scratch: Vec<Vec<Column>>,
    keys: Keys,
    distributor: Distributor,
    pub(crate) counters: Arc<RuleCounters>,
}

impl RuleRunner {
    pub(crate) fn new(plan: &RulePlan, counters: Arc<RuleCounters>) -> Self {
        Self {
            key_scratch: plan.keys.iter().map(KeyPlan::scratch).collect(),
            keys: Keys::new(plan.aggregation.sizes[0].key),
            distributor: Distributor::new(plan),
            counters,
        }
    }

    /// Narrows `rows` to those that the rule takes, and folds them unless it passes them through.
    #[inline(always)]
    pub(crate) fn run(&mut self, plan: &RulePlan, batch: &Batch, rows: &mut Selection, windows: &mut Windows) {
        plan.tests.iter().for_each(|test| test.narrow(batch, rows));
        if rows.len() > 0 && !plan.aggregation.rule.passthrough {
            let packing = &plan.aggregation.packing;
            let (packed, times) = self.keys.words.split_at_mut(packing.words);
            packed.iter_mut().for_each(|lane| lane[..batch.len].fill(0));
            times.iter_mut().zip([START, END]).for_each(|(lane, column)| *lane = *batch.lane(column));
            for (index, (key, scratch)) in plan.keys.iter().zip(&mut self.key_scratch).enumerate() {
                let column = key.evaluate(batch, rows, scratch);
                rows.retain_present(column);
                packing.pack(index, column, batch.len, packed);
            }
            self.keys.hash(batch.len);
            let mut pass = Pass { plan, batch, keys: &self.keys, windows, counters: &self.counters };
            self.distributor.distribute(&mut pass, rows);
        }
        self.counters.flows.fetch_add(rows.len() as u64, Relaxed);
    }
}
