//! The keys that one rule has seen, which get rows of zeros while they have no traffic (RFC 7015, 2).

use std::sync::Arc;

use flowfold_config::ZeroRows;
use foldhash::HashMap;

use super::closed::ClosedInterval;
use super::ranking::Ranking;
use super::top_rows::TopRows;
use crate::rule::{Aggregation, IntervalBounds, IntervalTables, interval_at};
use crate::table::Pool;

#[derive(Default)]
pub(crate) struct KeyHistory {
    /// For each full key, its stretches of traffic in order of time. Each runs from the start of an interval with
    /// traffic to the end of one, and has no pause so long that the key is forgotten in it. A key has several only
    /// while rows that left early are ahead of the closed intervals.
    pub(crate) keys: HashMap<Box<[u64]>, Vec<IntervalBounds>>,
    /// The stretches of all keys, which is what the limit counts.
    pub(crate) stretches: usize,
    /// The start of the latest interval that has been learnt from.
    pub(crate) last_traffic: Option<u64>,
}

/// Adds an interval with traffic to a stretch that it is near to. Returns false if there is none.
fn extend(stretches: &mut Vec<IntervalBounds>, interval: IntervalBounds, keep: u64) -> bool {
    let first = stretches.partition_point(|stretch| stretch.end.saturating_add(keep) < interval.start);
    let after = stretches.partition_point(|stretch| stretch.start <= interval.end.saturating_add(keep));
    if first < after {
        let (start, end) = (stretches[first].start.min(interval.start), stretches[after - 1].end.max(interval.end));
        stretches[first] = IntervalBounds { start, end };
        stretches.drain(first + 1..after);
    }
    first < after
}

impl KeyHistory {
    /// Notes the keys of an interval's rows, or of some of them. Returns how many there was no room for.
    pub(crate) fn learn(&mut self, closed: &ClosedInterval<'_>, settings: &ZeroRows) -> u64 {
        let aggregation = closed.aggregation;
        let (size, full) = (aggregation.sizes[0], aggregation.full_size);
        let interval = interval_at(&aggregation.rule.interval, closed.start);
        self.last_traffic = self.last_traffic.max(Some(closed.start));
        let ranking = Ranking::new(aggregation, Some(&closed.sketches));
        // The largest new rows get what room there is, so the result does not depend on the order of the tables.
        let mut admitted = TopRows::new(settings.keys.saturating_sub(self.stretches));
        let (mut new, mut full_rows) = (0, Vec::new());
        closed.for_each_part(0, |rows| {
            aggregation.table_key.widen(rows, size.width(), &closed.dictionary, &mut full_rows);
            for (key, state) in full_rows.chunks_exact(full.width()).map(|row| row.split_at(full.key)) {
                let is_known = self.keys.get_mut(key).is_some_and(|stretches| {
                    self.stretches -= stretches.len();
                    let is_extended = extend(stretches, interval, settings.keep);
                    self.stretches += stretches.len();
                    is_extended
                });
                if !is_known {
                    new += 1;
                    admitted.offer(ranking.rank(state), key);
                }
            }
        });
        for key in admitted.into_rows() {
            let stretches = self.keys.entry(key.into()).or_insert_with(|| Vec::with_capacity(1));
            stretches.insert(stretches.partition_point(|stretch| stretch.start < interval.start), interval);
            self.stretches += 1;
            new -= 1;
        }
        new
    }

    /// Forgets the keys that get no zeros from `start` on.
    pub(crate) fn forget(&mut self, start: u64, settings: &ZeroRows) {
        self.change(|stretches| stretches.retain(|stretch| stretch.end.saturating_add(settings.keep) > start));
    }

    /// After the clock has stepped back to the interval with this start, all traffic is taken to have come before it.
    pub(crate) fn step_back(&mut self, start: u64) {
        self.change(|stretches| {
            let before = stretches.partition_point(|stretch| stretch.end <= start);
            if before < stretches.len() {
                *stretches = vec![IntervalBounds { start: stretches[0].start.min(start), end: start }];
            }
        });
    }

    fn change(&mut self, change: impl Fn(&mut Vec<IntervalBounds>)) {
        self.keys.retain(|_, stretches| {
            change(stretches);
            !stretches.is_empty()
        });
        self.stretches = self.keys.values().map(Vec::len).sum();
    }

    /// The earliest time from `start` on at which some key is known.
    pub(crate) fn next_known(&self, start: u64, settings: &ZeroRows) -> Option<u64> {
        let current = self.keys.values().flatten().filter(|stretch| stretch.end.saturating_add(settings.keep) > start);
        current.map(|stretch| stretch.start.max(start)).min()
    }

    /// A row of zeros for each key that is known in an interval, unless its latest traffic is in that very interval.
    /// Such a row changes nothing in a row of the same key that it is merged with.
    pub(crate) fn zero_rows(
        &mut self,
        aggregation: &Aggregation,
        start: u64,
        settings: &ZeroRows,
        pool: &Arc<Pool>,
    ) -> Option<IntervalTables> {
        const ROWS_AT_ONCE: usize = 1024;
        self.forget(start, settings);
        let end = interval_at(&aggregation.rule.interval, start).end;
        let silent = self.keys.iter().filter(|(_, stretches)| stretches[0].start <= start && stretches[0].end != end);
        let silent: Vec<_> = silent.collect();
        if silent.is_empty() {
            return None;
        }
        let mut tables =
            IntervalTables::new(aggregation, start, pool, |table| if table == 0 { silent.len() } else { 0 });
        for some in silent.chunks(ROWS_AT_ONCE) {
            let keys: Vec<_> = some.iter().flat_map(|(key, _)| key.iter().copied()).collect();
            let keys = aggregation.table_key.shorten(&keys, aggregation.full_size.key, &mut tables.dictionary);
            tables.tables[0].update_all(&keys, aggregation.sizes[0].key, |_, _| {});
        }
        Some(tables)
    }
}
