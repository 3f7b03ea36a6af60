//! A configuration, compiled. All shards share it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowfold_config::{Condition, EngineSettings, Rule};

use crate::export::{OwnElements, PassthroughColumns};
use crate::flow::{Columns, Deduplicator};
use crate::rule::{Aggregation, RuleId, RulePlan};

pub struct Program {
    pub(crate) settings: EngineSettings,
    pub(crate) columns: Columns,
    pub(crate) rules: Vec<RulePlan>,
    pub(crate) deduplicator: Option<Deduplicator>,
    pub(crate) passthrough: Option<PassthroughColumns>,
    pub(crate) own: OwnElements,
}

/// The rules that `rule` comes after, nearest first.
pub(crate) fn predecessors<'a>(rule: &'a Rule, rules: &'a [Rule]) -> impl Iterator<Item = &'a Rule> {
    std::iter::successors(Some(rule), |rule| rules.get(rule.after?)).skip(1)
}

/// A rule apart from its place in the file.
fn essence<'a>(rule: &'a Rule, rules: &'a [Rule]) -> (Rule, Vec<&'a [Condition]>) {
    let excluded = predecessors(rule, rules).map(|before| &before.conditions[..]).collect();
    (Rule { after: None, domain: 0, expected_keys: 0, ..rule.clone() }, excluded)
}

impl Program {
    /// Rules that are the same as in `previous` keep their ids, and so their open intervals.
    pub fn new(settings: &EngineSettings, previous: Option<&Program>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let previous = previous.filter(|previous| {
            let old = &previous.settings;
            (old.enterprise, old.limits.text_length) == (settings.enterprise, settings.limits.text_length)
        });
        let id = |rule: &Rule| {
            let kept = previous.and_then(|previous| {
                let old = previous.aggregations().find(|old| old.rule.name == rule.name)?;
                (essence(&old.rule, &previous.settings.rules) == essence(rule, &settings.rules)).then_some(old.id)
            });
            kept.unwrap_or_else(|| RuleId(NEXT_ID.fetch_add(1, Relaxed)))
        };
        let mut columns = Columns::new(settings.limits.text_length);
        let passes = settings.rules.iter().any(|rule| rule.passthrough);
        Arc::new(Self {
            rules: settings.rules.iter().map(|rule| RulePlan::new(id(rule), rule, settings, &mut columns)).collect(),
            deduplicator: settings.deduplicate.as_ref().map(|deduplicate| Deduplicator::new(deduplicate, &mut columns)),
            passthrough: passes.then(|| PassthroughColumns::new(&mut columns)),
            columns,
            own: OwnElements::new(settings.enterprise),
            settings: settings.clone(),
        })
    }

    pub fn settings(&self) -> &EngineSettings {
        &self.settings
    }

    pub fn aggregations(&self) -> impl Iterator<Item = &Arc<Aggregation>> {
        self.rules.iter().map(|plan| &plan.aggregation)
    }

    pub fn aggregation(&self, id: RuleId) -> Option<&Arc<Aggregation>> {
        self.aggregations().find(|aggregation| aggregation.id == id)
    }
}
