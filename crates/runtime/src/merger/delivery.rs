//! Hands rows to the outputs, and learns when the outputs have delivered them.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use flowfold_engine::{ClosedInterval, CompiledRule, ExportSummary};
use flowfold_io::{Acknowledgement, DeliveryStatus};
use flowfold_status::RuleStatus;
use flowfold_wire::Records;
use parking_lot::Mutex;

use super::export::{ExportContext, export_interval, warn_of_early_rows, warn_of_unremembered_keys};
use super::row_metrics::{row_metrics, served_rows};
use crate::outputs::{Outputs, RunningOutput};
use crate::shard::Barrier;
use crate::shared::SharedState;

/// Why an interval is exported.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CloseReason {
    /// The interval's deadline has come. If the time is given, composed flows that may yet go on are held back.
    Due { now: Option<u64> },
    /// The interval's rule is gone, or the mediator stops.
    Final,
    /// Memory is short.
    Early,
    /// Too many intervals are open.
    TooManyOpen,
}

pub(super) struct ExportTerms<'a> {
    pub(super) reason: CloseReason,
    pub(super) start: u64,
    /// When the close began, which its latency counts from, and when this interval's merge began.
    pub(super) closed_at: Instant,
    pub(super) merged_from: Instant,
    pub(super) is_part: bool,
    /// Whether the rows take the place of those that the rule's `metrics` serve.
    pub(super) is_latest: bool,
    /// Whether the checkpoint has all of the interval's rows.
    pub(super) is_saved: bool,
    /// If this is set, only the outputs with these folders get the rows.
    pub(super) only: Option<&'a [String]>,
}

/// An output that an interval goes to.
struct Recipient<'a> {
    output: &'a RunningOutput,
    /// Whether it has taken some rows, or is to get them after the next start.
    is_owed: AtomicBool,
}

/// The inputs' barriers that wait for the outputs to deliver all rows up to some point.
struct PendingBarrier {
    status: DeliveryStatus,
    of_inputs: Vec<Barrier>,
}

pub(super) struct Delivery {
    shared: Arc<SharedState>,
    pub(super) outputs: Outputs,
    merge_threads: usize,
    /// The number that the next barrier will have.
    pub(super) next_barrier: u64,
    /// When the first rows since the last barrier were sent.
    pub(super) unmarked_since: Option<Instant>,
    /// The barriers that the outputs have not acknowledged yet, oldest first.
    pending: VecDeque<PendingBarrier>,
    /// How many barriers have failed.
    failures: u64,
    /// For each input, the value of `failures` when it was last answered. If that has risen, its next barrier fails.
    failures_reported: HashMap<usize, u64>,
    /// Until this deadline, sending blocks on a full output queue in place of dropping rows.
    pub(super) block_until: Option<Instant>,
    /// This is set at a stop. It lists the folders of the outputs that have had no room for rows which the checkpoint has.
    /// They get no more of those and no barrier, so the rows stay in the checkpoint.
    pub(super) given_up: Option<Mutex<Vec<String>>>,
    /// For each rule, the start of the interval whose rows the status shows.
    shown: HashMap<String, u64>,
}

impl Delivery {
    pub(super) fn new(shared: &Arc<SharedState>, outputs: Outputs, merge_threads: usize) -> Self {
        Self {
            shared: shared.clone(),
            outputs,
            merge_threads,
            next_barrier: 1,
            unmarked_since: None,
            pending: VecDeque::new(),
            failures: 0,
            failures_reported: HashMap::new(),
            block_until: None,
            given_up: None,
            shown: HashMap::new(),
        }
    }

    /// Exports one interval, and returns the folders of the outputs that now owe its rows.
    pub(super) fn export(
        &mut self,
        rule: &CompiledRule,
        closed: ClosedInterval<'_>,
        terms: &ExportTerms<'_>,
    ) -> Vec<String> {
        let wanted = self
            .outputs
            .of_rule(rule.name())
            .filter(|output| terms.only.is_none_or(|only| only.contains(&output.folder)));
        let recipients: Vec<_> = wanted.map(|output| Recipient { output, is_owed: AtomicBool::new(false) }).collect();
        let of_kind = |kind: (bool, bool)| -> Vec<_> {
            recipients
                .iter()
                .filter(|to| (to.output.settings.partial(), to.output.settings.marks_parts()) == kind)
                .collect()
        };
        let [plain, marked, partial] = [(false, false), (false, true), (true, false)].map(of_kind);
        let [send_plain, send_marked, send_partials] = [&plain, &marked, &partial].map(|recipients| {
            |records: Records| {
                let records = Arc::new(records);
                for to in recipients.iter() {
                    to.is_owed.fetch_or(self.send(to.output, &records, terms.is_saved), Relaxed);
                }
            }
        });
        let settings = &rule.aggregation.rule;
        let is_served = terms.is_latest && settings.metrics.is_some();
        let context = ExportContext {
            threads: self.merge_threads,
            send_rows: (!plain.is_empty()).then_some(&send_plain),
            send_marked_rows: (!marked.is_empty()).then_some(&send_marked),
            send_partials: (!partial.is_empty()).then_some(&send_partials),
            is_part: terms.is_part,
            largest: ExportSummary::SHOWN.max(if is_served { served_rows(settings) } else { 0 }),
        };
        let exported = export_interval(rule, closed, &context);
        let now = self.shared.clock.monotonic();
        self.shared.published.lock().merge.record_duration(now - terms.merged_from);
        for to in &recipients {
            to.output.handle.interval_done(terms.closed_at);
        }
        let owing =
            recipients.iter().filter(|to| to.is_owed.load(Relaxed)).map(|to| to.output.folder.clone()).collect();

        self.unmarked_since.get_or_insert(now);
        let is_early = matches!(terms.reason, CloseReason::Early | CloseReason::TooManyOpen);
        let is_shown = !is_early && exported.rows > 0 && self.show_if_newest(rule.name(), terms.start);
        let wanted = exported.largest.iter().filter(|_| is_shown || is_served);
        let mut largest: Vec<_> = wanted.flat_map(flowfold_io::json_rows).collect();
        let metrics = is_served.then(|| Arc::new(row_metrics(settings, &largest, exported.rows - exported.remainders)));
        largest.truncate(ExportSummary::SHOWN);
        self.update_status(rule.name(), |status| {
            status.exported_rows += exported.rows;
            status.early_rows += if is_early { exported.rows } else { 0 };
            if is_shown {
                status.top_rows = largest;
            }
            if is_served {
                status.metrics = metrics;
            }
        });
        if terms.reason == CloseReason::Early {
            warn_of_early_rows(rule.name(), exported.rows);
        }
        owing
    }

    /// Serves no rows of this rule until its next interval has some.
    pub(super) fn clear_metrics(&self, rule: &CompiledRule) {
        self.update_status(rule.name(), |status| {
            status.metrics = rule.aggregation.rule.metrics.map(|_| Arc::default())
        });
    }

    pub(super) fn count_unremembered_keys(&self, rule: &str, keys: u64) {
        if keys > 0 {
            self.update_status(rule, |status| status.unremembered_keys += keys);
            warn_of_unremembered_keys(rule, keys);
        }
    }

    /// Late flows do not replace the rows that the status shows, and an interval in the future only stands in.
    fn show_if_newest(&mut self, rule: &str, start: u64) -> bool {
        let now = self.shared.clock.wall();
        let shown = self.shown.get(rule).copied().filter(|&shown| shown <= now);
        let is_newest = shown.is_none_or(|shown| start <= now && (start > shown || start == 0));
        if is_newest {
            self.shown.insert(rule.to_owned(), start);
        }
        is_newest
    }

    /// Sends the flows of a `passthrough` rule.
    pub(super) fn pass(&mut self, records: Records) {
        let records = Arc::new(records);
        let rule = records.layout.stream.rule.as_deref().expect("flows are passed through by a rule");
        self.update_status(rule, |status| status.exported_rows += records.count as u64);
        for output in self.outputs.of_rule(rule) {
            self.send(output, &records, false);
        }
        self.unmarked_since.get_or_insert_with(|| self.shared.clock.monotonic());
    }

    /// Returns false if the rows have been dropped.
    fn send(&self, output: &RunningOutput, records: &Arc<Records>, is_saved: bool) -> bool {
        let has_room = || self.block_until.is_none_or(|until| output.handle.wait_for_room(records.bytes.len(), until));
        match self.given_up.as_ref().filter(|_| is_saved) {
            Some(_) if self.is_given_up(output) => true,
            Some(given_up) if !has_room() => {
                given_up.lock().push(output.folder.clone());
                true
            }
            _ => {
                has_room();
                output.handle.send(records.clone(), is_saved)
            }
        }
    }

    fn is_given_up(&self, output: &RunningOutput) -> bool {
        self.given_up.as_ref().is_some_and(|given_up| given_up.lock().contains(&output.folder))
    }

    /// A rule that a reload is just adding has no status yet.
    fn update_status(&self, rule: &str, change: impl FnOnce(&mut RuleStatus)) {
        if let Some(status) = self.shared.published.lock().rules.iter_mut().find(|status| status.name == rule) {
            change(status);
        }
    }

    /// Puts a barrier behind all rows so far. If the inputs' barriers are given, they are held until those rows are
    /// delivered, and [`Self::poll`] then answers them.
    pub(super) fn barrier(&mut self, of_inputs: Option<Vec<Barrier>>) {
        let acknowledgement = of_inputs.map(|of_inputs| {
            let (acknowledgement, status) = Acknowledgement::new(of_inputs.iter().any(|barrier| barrier.flush));
            self.pending.push_back(PendingBarrier { status, of_inputs });
            acknowledgement
        });
        for output in &self.outputs.0 {
            match self.is_given_up(output) {
                true => acknowledgement.iter().for_each(Acknowledgement::fail),
                false => output.handle.barrier(self.next_barrier, acknowledgement.clone()),
            }
        }
        self.next_barrier += 1;
        self.unmarked_since = None;
    }

    pub(super) fn is_waiting(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Answers the barriers that the outputs are done with.
    pub(super) fn poll(&mut self) {
        while let Some(done) = self.pending.pop_front_if(|pending| pending.status.delivered().is_some()) {
            self.failures += u64::from(done.status.delivered() == Some(false));
            for barrier in &done.of_inputs {
                let reported = self.failures_reported.insert(barrier.input, self.failures).unwrap_or(0);
                if reported < self.failures {
                    barrier.acknowledgement.fail();
                }
            }
        }
    }
}

impl Drop for Delivery {
    /// Fails the pending barriers, because a barrier that is merely dropped counts as delivered.
    fn drop(&mut self) {
        self.poll();
        for barrier in self.pending.iter().flat_map(|pending| &pending.of_inputs) {
            barrier.acknowledgement.fail();
        }
    }
}
