//! What makes one of an interval's rows larger than another.

use crate::rule::{AggregateValue, Aggregation, IntervalBounds, Operator, Sketches};

#[derive(Clone, Copy)]
enum RankSource {
    /// The state's word with this index.
    Word(usize),
    /// The estimate of the sketch in this word.
    Sketch(usize),
    /// A rate with this factor, over each row's own duration.
    OwnRate(u32),
    Value,
    Nothing,
}

/// Ranks rows by the value that `top` names, or else by the first value.
#[derive(Clone, Copy)]
pub(super) struct Ranking<'a> {
    aggregation: &'a Aggregation,
    pub(super) by: usize,
    source: RankSource,
    sketches: Option<&'a Sketches>,
}

impl<'a> Ranking<'a> {
    /// Without `sketches`, the rows have their estimates already.
    pub(super) fn new(aggregation: &'a Aggregation, sketches: Option<&'a Sketches>) -> Self {
        let by = aggregation.rule.top.as_ref().map_or(0, |top| top.by);
        let source = aggregation.functions.get(by).map_or(RankSource::Nothing, |function| {
            // The rows of an imposed interval have one duration, so their sums rank as their rates do.
            match (function.operator, aggregation.rate_factor(by).filter(|_| !aggregation.has_imposed_interval())) {
                (_, Some(factor)) => RankSource::OwnRate(factor),
                (Operator::Sum, _) => RankSource::Word(function.offset),
                (Operator::Sketch, _) => RankSource::Sketch(function.offset),
                _ => RankSource::Value,
            }
        });
        Self { aggregation, by, source, sketches }
    }

    /// A row that lacks the value ranks lowest.
    #[inline(always)]
    pub(super) fn rank(&self, state: &[u64]) -> u64 {
        match self.source {
            RankSource::Word(at) => state[at],
            _ => self.computed_rank(state),
        }
    }

    fn computed_rank(&self, state: &[u64]) -> u64 {
        let value = match self.source {
            RankSource::Word(at) => AggregateValue::Count(state[at]),
            RankSource::Sketch(at) => {
                AggregateValue::Count(self.sketches.map_or(state[at], |of| of.estimate(state[at])))
            }
            RankSource::OwnRate(factor) => self.aggregation.rate(self.by, factor, state, IntervalBounds::default()),
            RankSource::Value => self.aggregation.functions[self.by].value(state),
            RankSource::Nothing => AggregateValue::Absent,
        };
        value.rank()
    }
}
