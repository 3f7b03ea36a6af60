//! One condition of a rule's `match`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use flowfold_config::{Condition, FieldCondition, Literal, Pattern};

use crate::batch::{Batch, Column, ColumnId, Selection, ValueKind, float_word, signed_word};
use crate::enrich::KeyPlanner;
use crate::table::digest;

#[derive(Debug)]
pub(super) enum Predicate {
    Field(Box<FieldPredicate>),
    /// Holds when all predicates of some group do or, if `is_negated`, of no group.
    Groups {
        groups: Vec<Vec<Predicate>>,
        is_negated: bool,
    },
}

#[derive(Debug)]
pub(super) struct FieldPredicate {
    column: ColumnId,
    any_of: Option<Patterns>,
    none_of: Option<Patterns>,
}

/// Overlapping ranges are joined and sorted, so that a long list of prefixes or ports costs a binary search.
#[derive(Debug, Default)]
struct Patterns {
    /// Ranges of one-word values, IPv4 addresses included.
    narrow: Vec<(u64, u64)>,
    v6: Vec<(u128, u128)>,
    /// Each is a mask, and the value that the masked bits must have.
    flags: Vec<(u64, u64)>,
    exact: Vec<Vec<u64>>,
}

fn merge_ranges<T: Ord + Copy>(mut ranges: Vec<(T, T)>) -> Vec<(T, T)> {
    ranges.retain(|(first, last)| first <= last);
    ranges.sort_unstable();
    ranges.dedup_by(|&mut (first, last), (_, kept_last)| {
        let overlaps = first <= *kept_last;
        if overlaps {
            *kept_last = last.max(*kept_last);
        }
        overlaps
    });
    ranges
}

#[inline(always)]
fn covers<T: Ord + Copy>(ranges: &[(T, T)], value: T) -> bool {
    /// Up to this many ranges, trying all without a branch is quicker than a binary search.
    const MOST_SCANNED: usize = 4;
    let within = |&(first, last): &(T, T)| (first <= value) & (value <= last);
    if ranges.len() <= MOST_SCANNED {
        return ranges.iter().fold(false, |any, range| any | within(range));
    }
    ranges.get(ranges.partition_point(|&(_, last)| last < value)).is_some_and(within)
}

impl Patterns {
    /// With `are_digests`, the column has the digests of values of this kind.
    fn new(patterns: &[Pattern], kind: ValueKind, are_digests: bool) -> Option<Self> {
        fn ends<T: Copy>(range: &RangeInclusive<T>, word: fn(T) -> u64) -> (u64, u64) {
            (word(*range.start()), word(*range.end()))
        }
        let mut all = Self::default();
        for pattern in patterns {
            match pattern {
                Pattern::Unsigned(range) => all.narrow.push(ends(range, |number| number)),
                Pattern::Signed(range) => all.narrow.push(ends(range, signed_word)),
                Pattern::Float(range) => all.narrow.push(ends(range, float_word)),
                Pattern::Flags { mask, value } => all.flags.push((*mask, *value)),
                Pattern::Bytes(bytes) => match kind.literal(&Literal::Bytes(bytes.clone())) {
                    words if are_digests => all.narrow.push((digest(&words)[0], digest(&words)[0])),
                    words => all.exact.push(words),
                },
                Pattern::Prefix(prefix) => all.add_addresses(prefix.network(), prefix.broadcast()),
                Pattern::Addresses(range) => all.add_addresses(*range.start(), *range.end()),
            }
        }
        (!patterns.is_empty()).then(|| Self { narrow: merge_ranges(all.narrow), v6: merge_ranges(all.v6), ..all })
    }

    fn add_addresses(&mut self, first: IpAddr, last: IpAddr) {
        match (first, last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => self.narrow.push((first.to_bits().into(), last.to_bits().into())),
            (IpAddr::V6(first), IpAddr::V6(last)) => self.v6.push((first.to_bits(), last.to_bits())),
            _ => unreachable!("both ends of a range have one IP version"),
        }
    }

    /// Keeps the rows that match a pattern or, without `matching`, the rows that match none.
    #[inline(always)]
    fn retain(&self, column: &Column, matching: bool, rows: &mut Selection) {
        match column.kind {
            ValueKind::V6 | ValueKind::Address => rows.retain(|row| {
                matching
                    == match column.kind.address(column.value(row)) {
                        IpAddr::V4(address) => covers(&self.narrow, address.to_bits().into()),
                        IpAddr::V6(address) => covers(&self.v6, address.to_bits()),
                    }
            }),
            ValueKind::Bytes { .. } => rows.retain(|row| {
                matching
                    == self
                        .exact
                        .iter()
                        .any(|words| words.iter().zip(&column.vectors).all(|(&word, vector)| word == vector[row]))
            }),
            _ => {
                let vector = &column.vectors[0];
                let flagged =
                    |word: u64| self.flags.iter().fold(false, |any, &(mask, value)| any | (word & mask == value));
                rows.retain(|row| matching == (covers(&self.narrow, vector[row]) | flagged(vector[row])));
            }
        }
    }
}

impl Predicate {
    pub(super) fn new(condition: &Condition, planner: &mut KeyPlanner<'_>) -> Self {
        match condition {
            Condition::Field(condition) => Self::Field(Box::new(FieldPredicate::new(condition, planner))),
            Condition::AnyOf(groups) | Condition::NoneOf(groups) => Self::Groups {
                groups: groups.iter().map(|group| group.iter().map(|one| Self::new(one, planner)).collect()).collect(),
                is_negated: matches!(condition, Condition::NoneOf(_)),
            },
        }
    }

    pub(super) fn narrow(&self, batch: &Batch, rows: &mut Selection) {
        match self {
            Self::Field(predicate) => predicate.narrow(batch, rows),
            Self::Groups { groups, is_negated } => {
                let fitting_none = groups.iter().fold(rows.clone(), |rest, group| {
                    let mut fitting = rest.clone();
                    group.iter().for_each(|predicate| predicate.narrow(batch, &mut fitting));
                    rest.without(&fitting)
                });
                *rows = if *is_negated { fitting_none } else { rows.without(&fitting_none) };
            }
        }
    }
}

impl FieldPredicate {
    fn new(condition: &FieldCondition, planner: &mut KeyPlanner<'_>) -> Self {
        let digests = planner.text_digests(&condition.source);
        let (column, kind) = digests.unwrap_or_else(|| planner.values(&condition.source, true));
        let [any_of, none_of] =
            [&condition.any_of, &condition.none_of].map(|list| Patterns::new(list, kind, digests.is_some()));
        Self { column, any_of, none_of }
    }

    fn narrow(&self, batch: &Batch, rows: &mut Selection) {
        let column = batch.column(self.column);
        rows.retain_present(column);
        for (patterns, matching) in [(&self.any_of, true), (&self.none_of, false)] {
            if let Some(patterns) = patterns {
                patterns.retain(column, matching, rows);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_and_overlapping_ranges_cover_what_they_did() {
        let ranges = vec![(50, 60), (1, 20), (3, 4), (18, 25), (70, 70), (80, 81), (90, 99), (9, 8)];
        let searched = merge_ranges(ranges.clone());
        for value in 0..110 {
            assert_eq!(covers(&searched, value), ranges.iter().any(|&(first, last)| (first..=last).contains(&value)));
        }
    }
}
