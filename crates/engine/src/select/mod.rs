//! The select stage: finds the flows of a batch that a rule takes, by its `match` and its `after`.

mod predicate;

use flowfold_config::Rule;

use self::predicate::Predicate;
use crate::batch::{Batch, Selection};
use crate::enrich::KeyPlanner;

/// Which flows one rule wants.
pub(crate) struct SelectPlan {
    /// The rule's index in the configuration.
    index: usize,
    predicates: Vec<Predicate>,
    /// The rule whose declined flows this one is offered.
    after: Option<usize>,
    is_followed: bool,
}

impl SelectPlan {
    pub(crate) fn new(index: usize, rules: &[Rule], planner: &mut KeyPlanner<'_>) -> Self {
        let rule = &rules[index];
        Self {
            index,
            predicates: rule.conditions.iter().map(|condition| Predicate::new(condition, planner)).collect(),
            after: rule.after,
            is_followed: rules.iter().any(|other| other.after == Some(index)),
        }
    }

    pub(crate) fn takes_every_flow(&self) -> bool {
        self.predicates.is_empty() && self.after.is_none()
    }
}

/// Offers the flows of one batch to each rule in turn.
pub(crate) struct Selector {
    flows: Selection,
    /// For each rule that another follows, the flows that it was offered and did not take.
    declined: Vec<Selection>,
    /// The flows that no rule has taken so far.
    unmatched: Selection,
}

impl Selector {
    pub(crate) fn new(rules: usize) -> Self {
        let none = Selection::first(0);
        Self { flows: none.clone(), declined: vec![none.clone(); rules], unmatched: none }
    }

    pub(crate) fn begin_batch(&mut self, flows: Selection) {
        self.unmatched = flows.clone();
        self.flows = flows;
    }

    pub(crate) fn select(&self, plan: &SelectPlan, batch: &Batch) -> Selection {
        let mut rows = self.offered(plan).clone();
        for predicate in &plan.predicates {
            predicate.narrow(batch, &mut rows);
        }
        rows
    }

    /// `taken` is what is left of the selection once the flows that lack a key are out.
    pub(crate) fn note_taken(&mut self, plan: &SelectPlan, taken: &Selection) {
        if plan.is_followed {
            self.declined[plan.index] = self.offered(plan).without(taken);
        }
        let took_all = taken.len() == self.flows.len();
        self.unmatched = if took_all { Selection::first(0) } else { self.unmatched.without(taken) };
    }

    pub(crate) fn unmatched(&self) -> usize {
        self.unmatched.len()
    }

    fn offered(&self, plan: &SelectPlan) -> &Selection {
        plan.after.map_or(&self.flows, |before| &self.declined[before])
    }
}
