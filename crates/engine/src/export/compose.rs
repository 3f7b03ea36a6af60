//! Time composition (RFC 7015, 5.1.2). Shards keep a row for each flow, whose key ends in its start and end.

use flowfold_config::Interval;

use super::Closed;
use crate::Window;

impl Closed<'_> {
    /// Joins each key's flows whose times chain. Given the time, it holds back the chains that may yet go on.
    /// Rules with other intervals pass unchanged.
    pub fn compose(self, now: Option<u64>) -> (Self, Option<Window>) {
        let Interval::Compose { gap } = self.aggregation.rule.interval else { return (self, None) };
        let size = self.aggregation.sizes[0];
        let (start, end) = (size.key - 2, size.key - 1);

        let mut keys = Vec::new();
        self.for_each_part(0, |rows| keys.extend(rows.chunks_exact(size.width()).flat_map(|row| &row[..size.key])));
        let mut flows: Vec<&[u64]> = keys.chunks_exact(size.key).collect();
        flows.sort_unstable();
        // Each as the key of its first flow, and its end.
        let mut chains: Vec<(&[u64], u64)> = Vec::new();
        for flow in flows {
            match chains.last_mut() {
                Some((first, until)) if first[..start] == flow[..start] && flow[start] <= until.saturating_add(gap) => {
                    *until = flow[end].max(*until);
                }
                _ => chains.push((flow, flow[end])),
            }
        }

        let patience = gap.saturating_add(self.aggregation.rule.lateness);
        let goes_on = |until: u64| now.is_some_and(|now| now.abs_diff(until) < patience);
        let holds_some = chains.iter().any(|&(_, until)| goes_on(until));
        let mut targets = vec![self.roomy_window()];
        targets.extend(holds_some.then(|| self.roomy_window()));
        self.rekey(&mut targets, |key| {
            let after = chains.partition_point(|(first, _)| **first <= *key);
            let Some(&(first, until)) = after.checked_sub(1).map(|chain| &chains[chain]) else { return 0 };
            (key[start], key[end]) = (first[start], until);
            usize::from(goes_on(until))
        });
        let finished = targets.remove(0);
        (self.with(finished), targets.pop())
    }
}
