//! Follows each rule with `zero_rows` or `metrics` from interval to interval, as those must also notice an interval that
//! no flow has opened.

use flowfold_engine::{Aggregation, CompiledRule, IntervalId};
use flowfold_sys::Throttle;

use super::delivery::CloseReason;
use super::intervals::Merger;
use super::progress::{OnTimeClose, RuleProgress};

/// An interval counts as idle only this long after its deadline, as word of its first flow may still be on its way.
const GRACE: u64 = 250;

impl Merger {
    /// Takes up the rules of a new program, whose statuses must have been published.
    pub(super) fn follow_rules(&mut self) {
        let (known_keys, now) = (&self.shared.known_keys, self.shared.clock.wall());
        known_keys.keep_rules_of(&self.program);
        let mut before = std::mem::take(&mut self.progress.rules);
        for rule in self.program.rules() {
            let aggregation = &rule.aggregation;
            let progress = before.remove(&rule.id());
            if progress.is_none() || aggregation.rule.metrics.is_none() {
                self.delivery.clear_metrics(rule);
            }
            if aggregation.rule.metrics.is_some() || aggregation.rule.zero_rows.is_some() {
                let closed_until =
                    known_keys.first_unclosed(aggregation).unwrap_or(now).min(aggregation.earliest_open(now));
                let progress =
                    progress.unwrap_or(RuleProgress { closed_until, waits_for_edges: true, idle_from: closed_until });
                self.progress.rules.insert(rule.id(), progress);
            }
        }
        self.note_uptime(now);
    }

    /// Only the time that has really passed counts, so the intervals that a clock steps over get no zeros.
    pub(super) fn note_uptime(&mut self, now: u64) {
        let (known_keys, step) = (&self.shared.known_keys, self.shared.clock.monotonic());
        let elapsed = self.progress.last_step.replace(step).map_or(0, |last| (step - last).as_millis() as u64);
        for rule in self.program.rules() {
            let (aggregation, Some(progress)) = (&rule.aggregation, self.progress.rules.get_mut(&rule.id())) else {
                continue;
            };
            if !aggregation.has_imposed_interval() {
                progress.closed_until = progress.closed_until.min(aggregation.next_flush(now));
            } else if now < progress.closed_until {
                progress.closed_until = aggregation.interval_start(now);
                known_keys.step_back(aggregation, progress.closed_until);
            }
            known_keys.note_uptime(aggregation, now.saturating_sub(elapsed), now);
        }
    }

    /// Call this before each export. If the export closes its interval on time, the idle intervals before it leave first.
    pub(super) fn note_close(&mut self, rule: &CompiledRule, start: u64, reason: CloseReason) -> Option<OnTimeClose> {
        static THROTTLE: Throttle = Throttle::new();
        let (aggregation, now) = (&rule.aggregation, self.shared.clock.wall());
        let (is_due, closes_all_ended) = (matches!(reason, CloseReason::Due { .. }), self.progress.closes_all_ended);
        let progress = self.progress.rules.get_mut(&rule.id()).filter(|_| is_due || closes_all_ended)?;
        if !aggregation.has_imposed_interval() {
            progress.closed_until = aggregation.next_flush(now);
            return Some(OnTimeClose { zero_rows: None });
        }
        if (progress.idle_from..progress.closed_until).contains(&start) && THROTTLE.admits(now) {
            tracing::warn!(
                "rule {}: an interval had closed as empty before its first rows came, so its zeros are wrong and its \
                 rows are not served as metrics; raise `lateness`, at a core to at least that of its edges",
                rule.name()
            );
        }
        let open_from = if is_due { aggregation.earliest_open(now) } else { aggregation.interval_start(now) };
        if !(progress.closed_until..open_from).contains(&start) {
            return None;
        }
        progress.closed_until = aggregation.interval_end(start);
        progress.idle_from = progress.closed_until;
        progress.waits_for_edges = now - progress.closed_until >= aggregation.rule.lateness.saturating_mul(2);
        self.export_zeros_before(rule, start);
        Some(self.close_on_time(aggregation, start))
    }

    fn close_on_time(&self, aggregation: &Aggregation, start: u64) -> OnTimeClose {
        let known_keys = &self.shared.known_keys;
        let was_up = known_keys.close(aggregation, start);
        OnTimeClose { zero_rows: was_up.then(|| known_keys.zero_rows(aggregation, start, &self.pools[0])).flatten() }
    }

    fn export_zeros_before(&mut self, rule: &CompiledRule, until: u64) {
        while let Some(start) = self.shared.known_keys.first_unclosed(&rule.aggregation).filter(|&start| start < until)
        {
            let close = self.close_on_time(&rule.aggregation, start);
            if close.zero_rows.is_some() {
                let (interval, closed_at) = (IntervalId { rule: rule.id(), start }, self.shared.clock.monotonic());
                self.export_one(interval, Vec::new(), Some(close), CloseReason::Due { now: None }, closed_at);
            } else {
                self.delivery.clear_metrics(rule);
            }
        }
    }

    /// Closes the intervals whose time has come, and which no flow has opened.
    pub(super) fn close_idle(&mut self, now: u64) {
        let (program, now) = (self.program.clone(), now.saturating_sub(GRACE));
        for rule in program.rules() {
            let (aggregation, Some(progress)) = (&rule.aggregation, self.progress.rules.get_mut(&rule.id())) else {
                continue;
            };
            if !aggregation.has_imposed_interval() {
                if now >= progress.closed_until {
                    progress.closed_until = aggregation.next_flush(now);
                    self.delivery.clear_metrics(rule);
                }
                continue;
            }
            let further_wait = if progress.waits_for_edges { aggregation.rule.lateness } else { 0 };
            let overdue = aggregation.earliest_open(now.saturating_sub(further_wait));
            let open = self.deadlines.first_from(IntervalId { rule: rule.id(), start: progress.closed_until });
            let until = open.filter(|open| open.rule == rule.id()).map_or(overdue, |open| open.start.min(overdue));
            if until > progress.closed_until {
                progress.closed_until = until;
                // A scrape never finds a gap between two intervals that both have rows.
                if self.shared.known_keys.first_unclosed(aggregation).is_none_or(|start| start >= until) {
                    self.delivery.clear_metrics(rule);
                }
                self.export_zeros_before(rule, until);
            }
        }
    }
}
