//! What makes two rules the same, for reloads, checkpoints and partial aggregates.
//!
//! A rule's identity is the hash of a text that has all that decides what its rows mean. It names a map, and leaves out
//! the map's content and what only decides when and how rows leave: `lateness`, `late`, `flush`, `top` and the like.
//! Stored formats depend on the text, so it must be the same in every release.

use std::net::Ipv6Addr;

use flowfold_config::{
    CalendarUnit, Condition, Distribution, FieldCondition, Function, Interval, Key, KeyOutput, Literal, Pattern, Rule,
    Source, Step,
};
use flowfold_routes::RouteAttribute;
use flowfold_wire::Field;

use super::function::{AggregateFunction, Operator};
use super::packing::{KeyPacking, full_bits};
use super::side::SideKind;
use crate::batch::ValueKind;
use crate::cryptopan::CryptoPan;
use crate::table::STABLE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RuleIdentity {
    pub(crate) hash: u64,
    /// The hash that format 1 has in its place.
    pub(crate) of_format_1: u64,
}

impl RuleIdentity {
    /// `rules` are all rules of the configuration.
    pub(super) fn new(rule: &Rule, rules: &[Rule], packing: &KeyPacking, functions: &[AggregateFunction]) -> Self {
        let shape = shape(rule, packing, functions);
        let hash = |text: &str| STABLE[0].bytes(0, text.as_bytes());
        Self { hash: hash(&(meaning(rule, rules) + &shape)), of_format_1: hash(&shape) }
    }
}

/// The rules that `rule` comes after, nearest first.
pub(crate) fn predecessors<'a>(rule: &'a Rule, rules: &'a [Rule]) -> impl Iterator<Item = &'a Rule> {
    std::iter::successors(Some(rule), |rule| rules.get(rule.after?)).skip(1)
}

/// Which flows a rule takes, and what it makes of them.
fn meaning(rule: &Rule, rules: &[Rule]) -> String {
    let conditions = |rule: &Rule| in_any_order(rule.conditions.iter().map(condition));
    let mut parts = vec![
        format!("match {}", conditions(rule)),
        format!("after {}", in_any_order(predecessors(rule, rules).map(conditions))),
        format!("distribution {}", distribution(&rule.distribution)),
    ];
    parts.extend(rule.passthrough.then(|| "passthrough".to_owned()));
    if let Interval::Compose { gap } = rule.interval {
        parts.push(format!("gap {gap}"));
    }
    parts.extend(rule.keys.iter().map(key));
    parts.extend(rule.values.iter().map(|value| format!("value {}", function(&value.function))));
    parts.join(";") + ";"
}

fn in_any_order(items: impl Iterator<Item = String>) -> String {
    let mut items: Vec<_> = items.collect();
    items.sort_unstable();
    format!("[{}]", items.join(","))
}

fn numbers(numbers: impl Iterator<Item = u64>) -> String {
    numbers.map(|number| format!("{number} ")).collect()
}

fn octets(octets: &[u8]) -> String {
    format!("octets {}", numbers(octets.iter().map(|&octet| octet.into())))
}

fn source(source: &Source) -> String {
    match source {
        Source::Element(field) => format!("{} of type {}", field.element, field.data_type.code()),
        Source::Address { v4, v6 } => format!("{v4} or {v6}"),
        Source::OctetsPerPacket => "octets per packet".to_owned(),
        Source::Name(name) => format!("announced {}", name.field_name()),
        Source::Derived(derived) => format!("({})", key(&derived.key)),
    }
}

fn condition(one: &Condition) -> String {
    let groups =
        |groups: &[Vec<Condition>]| in_any_order(groups.iter().map(|all| in_any_order(all.iter().map(condition))));
    match one {
        Condition::Field(one) => field_condition(one),
        Condition::AnyOf(all) => format!("any of {}", groups(all)),
        Condition::NoneOf(all) => format!("none of {}", groups(all)),
    }
}

fn field_condition(condition: &FieldCondition) -> String {
    let pattern = |pattern: &Pattern| match pattern {
        Pattern::Unsigned(range) => format!("{} to {}", range.start(), range.end()),
        Pattern::Signed(range) => format!("{} to {}", range.start(), range.end()),
        Pattern::Float(range) => format!("{} to {}", range.start().to_bits(), range.end().to_bits()),
        Pattern::Flags { mask, value } => format!("{value} under {mask}"),
        Pattern::Prefix(prefix) => prefix.to_string(),
        Pattern::Addresses(range) => format!("{} to {}", range.start(), range.end()),
        Pattern::Bytes(bytes) => octets(bytes),
    };
    let [any, none] = [&condition.any_of, &condition.none_of].map(|list| in_any_order(list.iter().map(pattern)));
    format!("{} is {any} not {none}", source(&condition.source))
}

fn distribution(distribution: &Distribution) -> String {
    match distribution {
        Distribution::Start => "start".to_owned(),
        Distribution::End => "end".to_owned(),
        Distribution::Mid => "mid".to_owned(),
        Distribution::Uniform => "uniform".to_owned(),
        Distribution::Proportional => "proportional".to_owned(),
        Distribution::Simulated(weights) => format!("simulated {}", numbers(weights.iter().copied())),
        Distribution::Direct => "direct".to_owned(),
    }
}

fn key(key: &Key) -> String {
    let map = |name: &str, fill: &Option<Field>| {
        let fill = fill.as_ref().map_or(String::new(), |field| field.element.to_string());
        format!(" map {} fill {fill}", octets(name.to_ascii_lowercase().as_bytes()))
    };
    let step = |step: &Step| match step {
        Step::Mask { v4, v6 } => format!(" mask {v4} {v6}"),
        Step::Bits(bits) => format!(" bits {bits}"),
        Step::Bucket(size) => format!(" bucket {size}"),
        Step::Ranges(ranges) => format!(" ranges {}", numbers(ranges.iter().flat_map(|at| [*at.start(), *at.end()]))),
        Step::Map { name, further, fill, .. } => {
            String::from_iter(further.iter().map(|other| format!(" and {}", source(other)))) + &map(name, fill)
        }
        Step::Route { name, attribute, fill, .. } => {
            let attribute = match attribute {
                RouteAttribute::OriginAs => "origin",
                RouteAttribute::NeighborAs => "neighbor",
                RouteAttribute::Prefix => "prefix",
                RouteAttribute::NextHop => "next hop",
                RouteAttribute::AsPath => "path",
                RouteAttribute::Communities => "communities",
            };
            format!(" {attribute} from{}", map(name, fill))
        }
        // The identity travels to other hosts, so the pseudonym of one address stands for the secret.
        Step::Anonymize(secret) => format!(" anonymize {}", CryptoPan::new(secret).anonymize(UNUSED_ADDRESS.into())),
    };
    /// This is in a range that the IETF has reserved.
    const UNUSED_ADDRESS: Ipv6Addr = Ipv6Addr::new(0x8000, 0, 0, 0, 0, 0, 0, 0);
    let default = match &key.default {
        None => "none".to_owned(),
        Some(Literal::Unsigned(number)) => number.to_string(),
        Some(Literal::Signed(number)) => number.to_string(),
        Some(Literal::Float(number)) => number.to_bits().to_string(),
        Some(Literal::Address(address)) => address.to_string(),
        Some(Literal::Bytes(bytes)) => octets(bytes),
    };
    format!("key {}{} default {default}", source(&key.source), String::from_iter(key.steps.iter().map(step)))
}

/// What [`shape`] does not tell of a value.
fn function(function: &Function) -> String {
    use Function::*;
    match function {
        Counter(of)
        | FloatSum(of)
        | TotalCounter(of)
        | Union(of)
        | Min(of)
        | Max(of)
        | First(of)
        | Last(of)
        | Mean(of)
        | StdDev(of)
        | Distinct { source: of, .. }
        | Entropy(of) => source(of),
        Rate { of, factor } => format!("{factor} times {} a second", source(of)),
        Flows => "flows".to_owned(),
        FlowFraction => "flow fraction".to_owned(),
        FlowsPresent => "flows present".to_owned(),
        FlowsInitiated => "flows initiated".to_owned(),
        FlowsCompleted => "flows completed".to_owned(),
    }
}

/// The form of a rule's rows, which is all that format 1 knew a rule by.
fn shape(rule: &Rule, packing: &KeyPacking, functions: &[AggregateFunction]) -> String {
    const NO_PREFIX_LENGTH: u8 = 255;
    let bits = |kind: ValueKind| full_bits(kind).iter().sum::<u32>();
    let mut text = format!("{};", rule.name);
    text += &match &rule.interval {
        Interval::None => "none".to_owned(),
        Interval::Span => "span".to_owned(),
        Interval::Compose { .. } => "compose".to_owned(),
        Interval::Regular(length) => length.to_string(),
        Interval::Calendar { unit, zone } => {
            let unit = match unit {
                CalendarUnit::Day => 0,
                CalendarUnit::Week => 1,
                CalendarUnit::Month => 2,
            };
            format!("calendar {unit} {}", zone.iana_name().unwrap_or_default())
        }
        Interval::Schedule { periods, zone } => {
            let periods: String = periods.iter().map(|(from, length)| format!("{from}={length} ")).collect();
            format!("schedule {periods}{}", zone.iana_name().unwrap_or_default())
        }
    };
    for (key, (key_kind, _)) in rule.keys.iter().zip(&packing.keys) {
        text += &format!(";key {}", bits(*key_kind));
        match &key.output {
            KeyOutput::Field(field) => text += &format!(" {}", field.element),
            KeyOutput::Address { v4, v6 } => {
                for output in v4.iter().chain(v6) {
                    let length = output.prefix_length.as_ref().map_or(NO_PREFIX_LENGTH, |(_, length)| *length);
                    text += &format!(" {}/{length}", output.address.element);
                }
            }
        }
    }
    for (value, function) in rule.values.iter().zip(functions) {
        let operator = operator_code(function.operator);
        text += &format!(";value {operator} {} {}", bits(function.kind), value.output.element);
    }
    text
}

/// An operator's number in a [`shape`].
fn operator_code(operator: Operator) -> u8 {
    match operator {
        Operator::Sum => 0,
        Operator::Union => 1,
        Operator::FloatSum => 2,
        Operator::Extreme { minimum: false } => 3,
        Operator::Extreme { minimum: true } => 4,
        Operator::FirstOrLast { first: false } => 5,
        Operator::FirstOrLast { first: true } => 6,
        Operator::Moments { spread: false } => 7,
        Operator::Moments { spread: true } => 8,
        Operator::Side(SideKind::Distinct) => 9,
        Operator::Side(SideKind::Entropy) => 10,
        Operator::Sketch => 11,
        Operator::Side(SideKind::Totals) => 12,
    }
}
