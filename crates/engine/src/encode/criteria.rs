//! A rule's `match`, described for a collector.

use std::net::IpAddr;

use flowfold_config::{Condition, FieldCondition, Pattern, Source};
use flowfold_wire::{ElementId, Field, ie};

use super::field::{put_address, put_number, put_octets};
use crate::own_elements::is_sampling;

/// Each address element, with the elements of its prefix and of that prefix's length.
const PREFIXES: [[ElementId; 3]; 4] = [
    [ie::sourceIPv4Address, ie::sourceIPv4Prefix, ie::sourceIPv4PrefixLength],
    [ie::destinationIPv4Address, ie::destinationIPv4Prefix, ie::destinationIPv4PrefixLength],
    [ie::sourceIPv6Address, ie::sourceIPv6Prefix, ie::sourceIPv6PrefixLength],
    [ie::destinationIPv6Address, ie::destinationIPv6Prefix, ie::destinationIPv6PrefixLength],
];

/// The fields that all selected flows have in common (RFC 5473). Only a single value or prefix gives any.
pub(super) fn common_fields(condition: &Condition) -> Vec<(Field, Vec<u8>)> {
    let Condition::Field(condition) = condition else { return Vec::new() };
    let ([pattern], []) = (&condition.any_of[..], &condition.none_of[..]) else { return Vec::new() };
    let mut bytes = Vec::new();
    match (&condition.source, pattern) {
        // Collectors take a rate in any options record for that of the whole exporter.
        (Source::Element(field), _) if is_sampling(field.element) => Vec::new(),
        (Source::Element(field), Pattern::Unsigned(range)) if range.start() == range.end() => {
            put_number(&mut bytes, *range.start(), field.length);
            vec![(field.clone(), bytes)]
        }
        (Source::Element(field), Pattern::Bytes(value)) => {
            put_octets(&mut bytes, value, field.length);
            vec![(field.clone(), bytes)]
        }
        (source, Pattern::Prefix(prefix)) => {
            let element = match (source, prefix.network()) {
                (Source::Element(field), _) => field.element,
                (&Source::Address { v4: element, .. }, IpAddr::V4(_)) | (&Source::Address { v6: element, .. }, _) => {
                    element
                }
                _ => return Vec::new(),
            };
            put_address(&mut bytes, prefix.network());
            let elements = PREFIXES.iter().find(|[address, ..]| *address == element);
            elements.map_or(Vec::new(), |&[_, network, length]| {
                vec![(Field::of(network), bytes), (Field::of(length), vec![prefix.prefix_len()])]
            })
        }
        _ => Vec::new(),
    }
}

/// All conditions as text, cut short if it would not fit a datagram.
pub(super) fn describe(conditions: &[Condition]) -> String {
    const LONGEST: usize = 512;
    let mut text = describe_all(conditions);
    if text.len() > LONGEST {
        text.truncate(text.floor_char_boundary(LONGEST - 3));
        text += "...";
    }
    if text.is_empty() { "any".to_owned() } else { text }
}

fn describe_all(conditions: &[Condition]) -> String {
    let groups = |groups: &[Vec<Condition>]| Vec::from_iter(groups.iter().map(|all| describe_all(all))).join("), (");
    let one = |condition: &Condition| match condition {
        Condition::Field(condition) => describe_condition(condition),
        Condition::AnyOf(all) => format!("any of ({})", groups(all)),
        Condition::NoneOf(all) => format!("none of ({})", groups(all)),
    };
    Vec::from_iter(conditions.iter().map(one)).join("; ")
}

fn describe_condition(condition: &FieldCondition) -> String {
    let name = match &condition.source {
        Source::Element(field) => field.name.clone(),
        Source::Address { v4, .. } => Field::of(*v4).name.replace("IPv4", "IP"),
        Source::OctetsPerPacket => "octetsPerPacket".to_owned(),
        Source::Name(name) => name.field_name().to_owned(),
        Source::Derived(derived) => derived.field.name.clone(),
    };
    let wanted = condition.any_of.iter().map(describe_pattern);
    let unwanted = condition.none_of.iter().map(|pattern| format!("not {}", describe_pattern(pattern)));
    let patterns = wanted.chain(unwanted).collect::<Vec<_>>().join(", ");
    format!("{name}: {}", if patterns.is_empty() { "any" } else { &patterns })
}

fn describe_pattern(pattern: &Pattern) -> String {
    fn range<T: PartialEq + std::fmt::Debug>(range: &std::ops::RangeInclusive<T>) -> String {
        let first = range.start();
        let last = range.end();
        if first == last { format!("{first:?}") } else { format!("{first:?}-{last:?}") }
    }
    match pattern {
        Pattern::Unsigned(numbers) => range(numbers),
        Pattern::Signed(numbers) => range(numbers),
        Pattern::Float(numbers) => range(numbers),
        Pattern::Flags { mask, value } => format!("{value:#x}/{mask:#x}"),
        Pattern::Prefix(prefix) => prefix.to_string(),
        Pattern::Addresses(addresses) => range(addresses),
        Pattern::Bytes(bytes) => format!("\"{}\"", bytes.escape_ascii()),
    }
}
