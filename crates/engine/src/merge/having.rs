//! `having`: whether a row crosses its rule's thresholds.

use flowfold_config::{Pattern, Threshold};

use crate::batch::{SIGN, ValueKind};
use crate::rule::{AggregateValue, Aggregation, IntervalBounds, Operator, Sketches};

#[derive(Clone, Copy)]
enum JudgedNumber {
    /// This holds both signed and unsigned words.
    Whole(i128),
    Float(f64),
}

impl JudgedNumber {
    #[inline]
    fn fits(self, pattern: &Pattern) -> bool {
        match (self, pattern) {
            (Self::Whole(number), Pattern::Unsigned(range)) => u64::try_from(number).is_ok_and(|n| range.contains(&n)),
            (Self::Whole(number), Pattern::Signed(range)) => i64::try_from(number).is_ok_and(|n| range.contains(&n)),
            (Self::Whole(number), Pattern::Float(range)) => range.contains(&(number as f64)),
            (Self::Whole(number), Pattern::Flags { mask, value }) => number as u64 & mask == *value,
            (Self::Float(number), Pattern::Float(range)) => range.contains(&number),
            // The configuration gives each threshold only patterns that suit its value.
            _ => false,
        }
    }
}

/// The thresholds of one interval, whose rows must have the summaries of the side tables that are judged.
pub(super) struct RowFilter<'a> {
    pub(super) aggregation: &'a Aggregation,
    pub(super) interval: IntervalBounds,
    pub(super) sketches: &'a Sketches,
}

impl RowFilter<'_> {
    /// A row that lacks a value fails its threshold.
    #[inline]
    pub(super) fn passes(&self, state: &[u64]) -> bool {
        self.aggregation.rule.having.iter().all(|threshold| {
            self.number(threshold, state).is_some_and(|number| {
                let fits = |patterns: &[Pattern]| patterns.iter().any(|pattern| number.fits(pattern));
                (threshold.any_of.is_empty() || fits(&threshold.any_of)) && !fits(&threshold.none_of)
            })
        })
    }

    #[inline]
    fn number(&self, threshold: &Threshold, state: &[u64]) -> Option<JudgedNumber> {
        let aggregation = self.aggregation;
        let function = &aggregation.functions[threshold.value];
        let value = match threshold.per_second.or_else(|| aggregation.rate_factor(threshold.value)) {
            Some(factor) => aggregation.rate(threshold.value, factor, state, self.interval),
            None if function.operator == Operator::Sketch => {
                AggregateValue::Count(self.sketches.estimate(state[function.offset]))
            }
            None => function.value(state),
        };
        Some(match (value, function.kind) {
            (AggregateValue::Absent, _) => return None,
            (AggregateValue::Count(count), _) => JudgedNumber::Whole(count.into()),
            (AggregateValue::Float(number), _) => JudgedNumber::Float(number),
            (_, ValueKind::Float) => JudgedNumber::Float(function.kind.as_float(value.rank())),
            (_, ValueKind::Signed) => JudgedNumber::Whole(((value.rank() ^ SIGN) as i64).into()),
            _ => JudgedNumber::Whole(value.rank().into()),
        })
    }
}
