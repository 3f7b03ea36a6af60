//! Drops a flow's records from every observation point but the first to report it (RFC 7015, 4.2.1).

use flowfold_config::Deduplicate;

use super::flow_cache::Observation;
use super::striped_cache::FlowCache;
use crate::batch::{Batch, ColumnContent, ColumnSet, END, START};
use crate::table::STABLE;
use crate::{Count, Counters};

#[derive(Debug)]
pub(super) struct Deduplicator {
    keys: Vec<usize>,
    point: usize,
    /// How many milliseconds apart two reports of one flow may be.
    tolerance: u64,
    capacity: usize,
}

impl Deduplicator {
    pub(super) fn new(settings: &Deduplicate, columns: &mut ColumnSet) -> Self {
        Self {
            keys: settings.keys.iter().map(|source| columns.index(ColumnContent::of(source))).collect(),
            point: columns.index(ColumnContent::Point),
            tolerance: settings.window,
            capacity: settings.memory / FlowCache::<Observation>::ENTRY_BYTES,
        }
    }

    pub(super) fn apply(&self, batch: &mut Batch, observations: &FlowCache<Observation>, counters: &Counters) {
        let mut duplicates = 0;
        let mut forgotten = 0;
        for row in 0..batch.len {
            let columns = || self.keys.iter().map(|&key| &batch.columns[key]);
            // A flow that lacks a key cannot be recognised as a duplicate.
            if batch.discarded[row] || columns().any(|column| column.absent[row]) {
                continue;
            }
            let words = || columns().flat_map(|column| &column.vectors).map(|vector| vector[row]);
            let flow = STABLE.map(|mixer| words().fold(0, |hash, word| mixer.mix(hash ^ word)));
            let [point, start, end] = [self.point, START, END].map(|column| batch.numbers(column)[row]);
            let is_near = |seen: &Observation| {
                start <= seen.end.saturating_add(self.tolerance) && seen.start <= end.saturating_add(self.tolerance)
            };
            let own = Observation { point, stream: batch.columns[self.point].vectors[1][row], start, end };
            // Another file of the same domain is taken to be the same router's next file, unless their times overlap.
            let overlaps =
                |seen: &Observation| (start < seen.end && seen.start < end) || (start, end) == (seen.start, seen.end);
            let mut is_duplicate = false;
            forgotten += observations.update(flow, self.capacity, |seen| match seen.filter(is_near) {
                Some(seen) if seen.point == point && (seen.stream == own.stream || !overlaps(&seen)) => {
                    Observation { start: start.min(seen.start), end: end.max(seen.end), ..own }
                }
                Some(seen) => {
                    is_duplicate = true;
                    seen
                }
                None => own,
            });
            batch.discarded[row] = is_duplicate;
            duplicates += usize::from(is_duplicate);
        }
        batch.any_discarded |= duplicates > 0;
        counters.add(Count::Duplicates, duplicates);
        counters.add(Count::ForgottenFlows, forgotten);
    }
}
