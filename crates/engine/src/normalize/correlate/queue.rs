//! One shard's records that wait for other views of their flows, oldest first.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_wire::Version;

use super::plan::CorrelationPlan;
use super::stretch::{SharedStretch, ViewOutcome, ViewRole};
use super::stretches::Stretches;
use crate::batch::{BATCH, Batch, OCTETS};
use crate::decode::DataSet;
use crate::{Count, Counters};

struct DetachedFlow {
    row: Box<[u64]>,
    exporter: Option<IpAddr>,
}

struct WaitingFlow {
    flow: DetachedFlow,
    stretch: SharedStretch,
    role: ViewRole,
    /// When it leaves, by the queue's clock.
    due: u64,
}

/// Neighbouring rows of a batch that came in like sets.
struct RowRun {
    first_row: usize,
    template: u64,
    arrival: u64,
}

pub(in crate::normalize) struct CorrelationQueue {
    plan: Arc<CorrelationPlan>,
    stretches: Arc<Stretches>,
    counters: Arc<Counters>,
    runs: Vec<RowRun>,
    waiting: VecDeque<WaitingFlow>,
    /// The flows that are complete, and go into the next batches.
    ready: VecDeque<DetachedFlow>,
    /// This counts milliseconds, and never goes back.
    clock: u64,
    /// The mediator's time when it was last told. Files have none.
    told: Option<u64>,
    /// This queue's part of [`Stretches::waiting_bytes`].
    published_bytes: usize,
}

impl CorrelationQueue {
    pub(in crate::normalize) fn new(
        plan: &Arc<CorrelationPlan>,
        stretches: &Arc<Stretches>,
        counters: &Arc<Counters>,
    ) -> Self {
        Self {
            plan: plan.clone(),
            stretches: stretches.clone(),
            counters: counters.clone(),
            runs: Vec::new(),
            waiting: VecDeque::new(),
            ready: VecDeque::new(),
            clock: 0,
            told: None,
            published_bytes: 0,
        }
    }

    /// Releases the records whose wait is over at `now`. A clock that steps back makes no record wait longer.
    pub(in crate::normalize) fn set_time(&mut self, now: u64) {
        self.clock += now.saturating_sub(self.told.replace(now).unwrap_or(now));
        self.release_due();
    }

    /// Notes the set that the batch's rows from `first_row` on come from.
    pub(in crate::normalize) fn begin_set(&mut self, first_row: usize, set: &DataSet<'_>) {
        // The samples of one sFlow agent get different templates by what their packets hold.
        let template = if set.context.header.version == Version::Sflow { 0 } else { set.template.digest as u64 };
        self.runs.pop_if(|last| last.first_row == first_row);
        self.runs.push(RowRun { first_row, template, arrival: set.context.arrival });
    }

    /// Takes all flows out of the batch. `now` only limits how often a warning is logged.
    pub(in crate::normalize) fn admit(&mut self, batch: &mut Batch, now: u64) {
        let of_others = self.stretches.waiting_bytes.load(Relaxed) - self.published_bytes;
        let most_waiting = self.plan.half_memory.saturating_sub(of_others) / self.flow_bytes();
        let mut early = 0;
        for run in 0..self.runs.len() {
            let RowRun { first_row, template, arrival } = self.runs[run];
            if self.told.is_none() {
                self.clock = self.clock.max(arrival);
                self.release_due();
            }
            for row in first_row..self.runs.get(run + 1).map_or(batch.len, |next| next.first_row) {
                if !batch.discarded[row] {
                    self.admit_flow(batch, row, template);
                }
                while self.waiting.len() > most_waiting {
                    self.release_oldest();
                    early += 1;
                }
            }
        }
        self.runs.clear();
        batch.clear();
        self.publish_bytes();
        let message = "correlate.memory is full, so flows leave before their other views may have come";
        self.counters.warn(Count::EarlyFlows, early, now, message);
    }

    fn admit_flow(&mut self, batch: &Batch, index: usize, template: u64) {
        let plan = &*self.plan;
        let mut flow = DetachedFlow { row: vec![0; plan.fields.layout.words].into(), exporter: batch.exporter(index) };
        plan.fields.layout.read(batch, index, &mut flow.row);
        let Some(key) = plan.flow(batch, index) else {
            self.counters.add_unshared(Count::UnpartneredFlows, 1);
            return self.ready.push_back(flow);
        };
        let view = plan.view(batch, index, template);
        let has_octets = batch.numbers(OCTETS)[index] > 0;
        let forgotten = self.stretches.with_stretch(key, view, plan, |stretch| {
            let role = stretch.lock().admit(view, has_octets, &flow.row, &plan.fields);
            if let ViewRole::Gives { is_late } = role {
                self.counters.add_unshared(Count::MergedViews, 1);
                self.counters.add_unshared(Count::LateViews, is_late.into());
            } else {
                let due = self.clock.saturating_add(plan.wait);
                self.waiting.push_back(WaitingFlow { flow, stretch: stretch.clone(), role, due });
            }
        });
        self.counters.add(Count::ForgottenFlows, forgotten);
    }

    fn release_oldest(&mut self) {
        let Some(WaitingFlow { mut flow, stretch, role, .. }) = self.waiting.pop_front() else { return };
        let count = match stretch.lock().release(role, &mut flow.row, &self.plan.fields) {
            ViewOutcome::Joined => Count::JoinedFlows,
            ViewOutcome::Unpartnered => Count::UnpartneredFlows,
            ViewOutcome::Replaced => return self.counters.add_unshared(Count::MergedViews, 1),
        };
        self.counters.add_unshared(count, 1);
        self.ready.push_back(flow);
    }

    fn release_due(&mut self) {
        while self.waiting.front().is_some_and(|oldest| oldest.due <= self.clock) {
            self.release_oldest();
        }
        self.publish_bytes();
    }

    pub(in crate::normalize) fn release_all(&mut self) {
        while !self.waiting.is_empty() {
            self.release_oldest();
        }
        self.publish_bytes();
    }

    /// Moves complete flows into an empty batch. Returns false if there are none.
    pub(in crate::normalize) fn fill(&mut self, batch: &mut Batch) -> bool {
        for flow in self.ready.drain(..self.ready.len().min(BATCH)) {
            batch.begin_exporter(flow.exporter);
            self.plan.fields.layout.append(&flow.row, batch);
        }
        batch.len > 0
    }

    /// The most that a waiting record takes. It may keep a stretch alive that is otherwise forgotten, and both queues
    /// may be half empty.
    fn flow_bytes(&self) -> usize {
        let queued = 2 * (size_of::<WaitingFlow>() + size_of::<DetachedFlow>());
        queued + self.plan.fields.layout.words * 8 + self.plan.stretch_bytes()
    }

    fn publish_bytes(&mut self) {
        let bytes = self.waiting.len() * self.flow_bytes();
        let before = std::mem::replace(&mut self.published_bytes, bytes);
        if bytes != before {
            self.stretches.waiting_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
    }
}
