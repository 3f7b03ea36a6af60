//! Tells the operator of the flows that a rule leaves out for lack of a key.

use std::sync::Once;

use flowfold_config::{Key, Rule, Source};
use flowfold_wire::{Element, Field};

use crate::rule::predecessors;

/// What to say of the flows that lack one key of one rule.
pub(crate) struct MissingKeyWarning {
    /// The name of the key's column.
    pub(crate) key: String,
    rule: String,
    /// What follows the key's name in the message.
    explanation: String,
    first_sight: Once,
}

impl MissingKeyWarning {
    /// `key` belongs to the rule with this index.
    pub(crate) fn new(key: &Key, index: usize, rules: &[Rule]) -> Self {
        let name = key.output.name();
        let rule = &rules[index];
        let cause = if key.is_looked_up() { " (the field is absent, or the map has no entry for it)" } else { "" };
        let mut followers =
            rules.iter().filter(|other| predecessors(other, rules).any(|before| before.name == rule.name)).peekable();
        let fate = if followers.peek().is_none() {
            format!("they are not in its rows; to count them, {}", remedy(key))
        } else if followers.any(takes_all_it_is_offered) {
            "they are not lost, as the rules that come `after` it take them".to_owned()
        } else {
            format!("they are offered to the rules that come `after` it; to count them here, {}", remedy(key))
        };
        Self { key: name, rule: rule.name.clone(), explanation: format!("{cause}: {fate}"), first_sight: Once::new() }
    }

    /// Logs how many flows have lacked the key in all.
    pub(crate) fn log_total(&self, flows: u64) {
        let Self { rule, key, explanation, .. } = self;
        let noun = if flows == 1 { "flow" } else { "flows" };
        tracing::warn!("rule {rule} left out {flows} {noun} without the key {key}{explanation}");
    }

    /// Logs that flows lack the key, unless a shard has done so since the configuration was loaded.
    pub(crate) fn log_once(&self) {
        let Self { rule, key, explanation, first_sight } = self;
        first_sight.call_once(|| {
            tracing::warn!(
                counted_as = "flows_without_key",
                "rule {rule} leaves out flows without the key {key}{explanation}"
            );
        });
    }
}

fn takes_all_it_is_offered(rule: &Rule) -> bool {
    rule.conditions.is_empty() && rule.keys.iter().all(|key| key.default.is_some())
}

fn remedy(key: &Key) -> String {
    let either = match &key.source {
        Source::Element(field) => either_version(field),
        _ => None,
    };
    either.map_or_else(String::new, |name| format!("use {name} for both IP versions, or ")) + "give the key a `default`"
}

/// The name that stands for an address of one IP version and for its counterpart, such as `sourceIPAddress`.
fn either_version(field: &Field) -> Option<String> {
    let stem = ["IPv4Address", "IPv6Address"].iter().find_map(|ending| field.name.strip_suffix(ending))?;
    let exists = |version| Element::by_name(&format!("{stem}IPv{version}Address")).is_some();
    (exists(4) && exists(6)).then(|| format!("{stem}IPAddress"))
}
