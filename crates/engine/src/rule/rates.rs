//! Values a second. A rate's state is a sum, which is divided by the row's duration only when the row is read.

use flowfold_config::Function;

use super::aggregation::Aggregation;
use super::interval::IntervalBounds;
use super::value::AggregateValue;

impl Aggregation {
    /// If the function with this index is a rate, what its sum is multiplied by.
    #[inline]
    pub(crate) fn rate_factor(&self, value: usize) -> Option<u32> {
        match self.rule.values.get(value)?.function {
            Function::Rate { factor, .. } => Some(factor),
            _ => None,
        }
    }

    /// The milliseconds that a row of this interval stands for.
    #[inline]
    pub(crate) fn duration(&self, state: &[u64], interval: IntervalBounds) -> u64 {
        match &self.functions[self.rule.values.len()..] {
            [start, end] => end.value(state).rank().saturating_sub(start.value(state).rank()),
            _ => interval.end - interval.start,
        }
    }

    /// The sum with this index times `factor`, a second. A row that takes no time has no rate.
    #[inline]
    pub(crate) fn rate(
        &self,
        value: usize,
        factor: u32,
        state: &[u64],
        interval: IntervalBounds,
    ) -> AggregateValue<'_> {
        let sum = match self.functions[value].value(state) {
            AggregateValue::Count(sum) => sum as f64,
            AggregateValue::Float(sum) => sum,
            _ => return AggregateValue::Absent,
        };
        match self.duration(state, interval) {
            0 => AggregateValue::Absent,
            // One division, which comes last, keeps a rate that is a whole number exact.
            millis => AggregateValue::Float(sum * (f64::from(factor) * 1000.0) / millis as f64),
        }
    }
}
