//! Closes intervals when their time comes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender};
use flowfold_config::Interval;
use flowfold_engine::{
    ClosedInterval, CompiledRule, EvictionCandidate, IntervalId, IntervalTables, Pool, Program, RuleId, SaveMode,
    choose_evictions,
};
use flowfold_status::RuleStatus;
use flowfold_sys::Throttle;
use flowfold_wire::Records;

use super::deadlines::DeadlineQueue;
use super::delivery::{CloseReason, Delivery, ExportTerms};
use super::export::by_interval;
use super::parts::PartTracker;
use super::progress::{OnTimeClose, ProgressTracker};
use crate::outputs::Outputs;
use crate::shard::{Barrier, ShardCommand, ShardEvent, ShardHandle, SourcedTables, TableSource};
use crate::shared::SharedState;
use crate::state::{Checkpointer, Restored, RestoredInterval};

const TICK: Duration = Duration::from_millis(250);
/// The tick while outputs are being waited for.
const SHORT_TICK: Duration = Duration::from_millis(20);
/// Past this many open intervals, some close early. Flows with wild times could open any number.
const MAX_OPEN_INTERVALS: usize = 100_000;
/// How many of the shards' events are handled between two intervals of one close.
const MAX_EVENTS_PER_EXPORT: usize = 16;

/// The shards, as the merger sees them.
pub(crate) trait ShardGroup {
    /// Sends a command to every shard, and returns how many answers will come.
    fn broadcast(&self, command: &ShardCommand) -> usize;

    /// Whether any shard is fed from Kafka.
    fn any_is_replayable(&self) -> bool;
}

impl ShardGroup for Arc<[ShardHandle]> {
    fn broadcast(&self, command: &ShardCommand) -> usize {
        for shard in self.iter() {
            shard.command(command.clone());
        }
        self.len()
    }

    fn any_is_replayable(&self) -> bool {
        self.iter().any(|shard| shard.is_replayable)
    }
}

pub(crate) struct MergerSetup {
    pub(crate) shared: Arc<SharedState>,
    pub(crate) program: Arc<Program>,
    pub(crate) events: Receiver<ShardEvent>,
    pub(crate) outputs: Outputs,
    /// There must be at least one pool.
    pub(crate) pools: Vec<Arc<Pool>>,
    pub(crate) merge_threads: usize,
    pub(crate) checkpointer: Option<Checkpointer>,
    pub(crate) restored: Restored,
}

/// The program that the shards are changing to.
pub(super) struct PendingReload {
    pub(super) program: Arc<Program>,
    /// The flows that the new program's `passthrough` rules have taken. They wait for the new outputs.
    pub(super) passed: Vec<Records>,
}

/// What the shards were told, and have kept, at the last checkpoint.
#[derive(Default)]
pub(super) struct ShardLogging {
    pub(super) is_allowed: bool,
    /// The memory of the tables whose flows they log. Unless this is zero, the checkpoint has more than `held`.
    pub(super) kept_bytes: usize,
}

pub(crate) struct Merger {
    pub(super) shared: Arc<SharedState>,
    shards: Box<dyn ShardGroup + Send>,
    pub(super) events: Receiver<ShardEvent>,
    pub(super) program: Arc<Program>,
    pub(super) reload: Option<PendingReload>,
    pub(super) deadlines: DeadlineQueue<IntervalId, Barrier>,
    /// Open intervals that no shard has: checkpointed, restored, or held back by time composition.
    pub(super) held: BTreeMap<IntervalId, IntervalTables>,
    pub(super) parts: PartTracker,
    pub(super) progress: ProgressTracker,
    pub(super) delivery: Delivery,
    pub(super) checkpointer: Option<Checkpointer>,
    pub(super) logging: ShardLogging,
    /// This is set before a restart. It is dropped once the checkpoint is quick to read, or at its deadline.
    pub(super) compaction_request: Option<(Sender<()>, Instant)>,
    /// This is false at a stop whose last checkpoint has failed.
    pub(super) trusts_checkpoint: bool,
    /// The intervals that the last run has exported, and some outputs have not delivered.
    pub(super) undelivered: Vec<RestoredInterval>,
    /// The merger takes its own tables from the first of these.
    pub(super) pools: Vec<Arc<Pool>>,
    last_wall_time: u64,
    last_tick: Instant,
}

impl Merger {
    pub(crate) fn new(setup: MergerSetup, shards: Box<dyn ShardGroup + Send>) -> Self {
        let MergerSetup { shared, program, events, outputs, pools, merge_threads, checkpointer, restored } = setup;
        let mut merger = Self {
            delivery: Delivery::new(&shared, outputs, merge_threads),
            last_wall_time: shared.clock.wall(),
            last_tick: shared.clock.monotonic(),
            reload: None,
            deadlines: DeadlineQueue::new(),
            held: BTreeMap::new(),
            parts: PartTracker::default(),
            progress: ProgressTracker::default(),
            logging: ShardLogging::default(),
            compaction_request: None,
            trusts_checkpoint: true,
            undelivered: Vec::new(),
            shared,
            shards,
            events,
            program,
            checkpointer,
            pools,
        };
        merger.resume(restored);
        merger.publish_rules();
        merger.follow_rules();
        merger
    }

    /// Does all that is due by the clock. Returns how long it is until there may be more.
    pub(crate) fn step(&mut self) -> Duration {
        self.export_undelivered();
        let now = self.shared.clock.wall();
        self.follow_clock(now);
        self.note_uptime(now);
        let due = self.deadlines.take_due(now);
        // With a Kafka input, unfinished `compose` flows are exported too. Otherwise some flow would always be pending,
        // and no offset would ever be committed.
        let holds_back = !self.shards.any_is_replayable();
        self.close(due, CloseReason::Due { now: holds_back.then_some(now) });
        self.close_idle(now);
        self.limit_open_intervals(now);
        self.checkpoint_if_due();
        self.tick();
        self.pass_barriers();
        self.time_to_next_step()
    }

    /// Advances the deadlines if the clock has stepped back, so that no interval waits for the old time to return.
    fn follow_clock(&mut self, now: u64) {
        if now < self.last_wall_time {
            let program = &self.program;
            self.deadlines.advance(|interval| {
                program.rule(interval.rule).map_or(0, |rule| rule.aggregation.latest_deadline(interval.start, now))
            });
        }
        self.last_wall_time = now;
    }

    fn close(&mut self, due: Vec<IntervalId>, reason: CloseReason) {
        if due.is_empty() {
            return;
        }
        let closed_at = self.shared.clock.monotonic();
        let due = Arc::<[IntervalId]>::from(due);
        let mut tables = self.ask_shards(&ShardCommand::Close(due.clone()));
        tables.extend(self.take_held(|interval| due.binary_search(&interval).is_ok()));
        for tables in by_interval(tables).into_values() {
            self.export(tables, reason, closed_at);
            // A shard that finds the queue of events full stops receiving, and a close may have thousands of intervals.
            for _ in 0..MAX_EVENTS_PER_EXPORT {
                let Ok(event) = self.events.try_recv() else { break };
                self.handle(event);
            }
        }
        self.publish_rules();
    }

    fn limit_open_intervals(&mut self, now: u64) {
        static THROTTLE: Throttle = Throttle::new();
        if self.deadlines.intervals().len() <= MAX_OPEN_INTERVALS {
            return;
        }
        let chosen = choose_evictions(self.deadlines.intervals().map(|id| self.eviction_candidate(id, 1, now)));
        if let Some(rule) = self.program.rule(chosen[0].rule).filter(|_| THROTTLE.admits(now)) {
            tracing::warn!(
                "rule {}: more than {MAX_OPEN_INTERVALS} intervals are open, so {} of this rule's close early; their \
                 sums stay exact; look for an exporter whose flows are very long or whose clock is wrong",
                rule.name(),
                chosen.len()
            );
        }
        let excess = self.deadlines.remove_all(chosen);
        self.close(excess, CloseReason::TooManyOpen);
    }

    fn eviction_candidate(&self, id: IntervalId, size: usize, now: u64) -> EvictionCandidate {
        let is_late = self.program.rule(id.rule).is_none_or(|rule| rule.aggregation.is_late_from(id.start, now));
        EvictionCandidate { id, size, is_late }
    }

    pub(super) fn export(&mut self, tables: Vec<SourcedTables>, reason: CloseReason, closed_at: Instant) {
        for (interval, tables) in by_interval(tables) {
            let on_time = self.note_close(&self.rule(interval.rule), interval.start, reason);
            self.export_one(interval, tables, on_time, reason, closed_at);
        }
    }

    pub(super) fn export_one(
        &mut self,
        interval: IntervalId,
        tables: Vec<SourcedTables>,
        on_time: Option<OnTimeClose>,
        reason: CloseReason,
        closed_at: Instant,
    ) {
        let (rule, shared, pool) = (self.rule(interval.rule), self.shared.clone(), self.pools[0].clone());
        let (now, merged_from) = (shared.clock.wall(), shared.clock.monotonic());
        let is_part = self.parts.note_export(&rule.aggregation, interval, reason, now);
        let holds_back_at = match (reason, &rule.aggregation.rule.interval) {
            (CloseReason::Due { now }, Interval::Compose { .. }) => now,
            _ => None,
        };
        let is_latest = on_time.is_some();
        let zero_rows = on_time.and_then(|close| close.zero_rows);
        let from = |source| tables.iter().filter(move |one| one.source == source).map(|one| &one.tables);
        let is_replayable = from(TableSource::Replayable).next().is_some();
        let entry = self.checkpointer.as_mut().filter(|_| holds_back_at.is_none()).map(|checkpointer| {
            let has_saved = from(TableSource::Saved).next().is_some();
            checkpointer.begin_export(
                &rule,
                interval,
                has_saved,
                &Vec::from_iter(from(TableSource::Network).chain(&zero_rows)),
            )
        });

        let tables = tables.into_iter().map(|one| one.tables).collect();
        let (closed, held_back) = ClosedInterval::new(&rule.aggregation, tables, &pool, &shared.counters)
            .label_and_compose(&shared.sessions, holds_back_at);
        // A key from an exporter whose clock is far ahead would be known until that time has come.
        if interval.start <= now {
            self.delivery.count_unremembered_keys(rule.name(), shared.known_keys.learn(&closed));
        }
        let closed = closed.with_zero_rows(zero_rows);
        let entry = entry.or_else(|| Some(self.checkpointer.as_mut()?.begin_composed_export(interval, &closed)));
        let is_saved = entry.as_ref().is_some_and(|entry| entry.is_saved) && !is_replayable && self.trusts_checkpoint;
        let terms = ExportTerms {
            reason,
            start: interval.start,
            closed_at,
            merged_from,
            is_part,
            is_latest,
            is_saved,
            only: None,
        };
        let owing = self.delivery.export(&rule, closed, &terms);
        if let Some((checkpointer, entry)) = self.checkpointer.as_mut().zip(entry) {
            checkpointer.end_export(&entry, owing, self.delivery.next_barrier, is_part);
        }
        if let Some(held_back) = held_back {
            self.deadlines.open(interval, rule.aggregation.next_flush(shared.clock.wall()));
            self.save_and_hold(interval, vec![held_back]);
        }
    }

    /// The rule that some tables belong to.
    pub(super) fn rule(&self, id: RuleId) -> Arc<CompiledRule> {
        let rule = self.program.rule(id).or_else(|| self.reload.as_ref()?.program.rule(id));
        rule.expect("a reload exports all tables of the rules that it removes").clone()
    }

    /// Has every shard carry out a command, and returns all that they hand over.
    pub(super) fn ask_shards(&mut self, command: &ShardCommand) -> Vec<SourcedTables> {
        let mut unanswered = self.shards.broadcast(command);
        let mut all = Vec::new();
        while unanswered > 0 {
            match self.events.recv().expect("a shard answers before it ends") {
                ShardEvent::Answer(mut tables) => {
                    self.save_last_logs(&mut tables);
                    all.extend(tables);
                    unanswered -= 1;
                }
                event => self.handle(event),
            }
        }
        all
    }

    pub(crate) fn handle(&mut self, event: ShardEvent) {
        match event {
            ShardEvent::Opened { interval, deadline } => self.deadlines.open(interval, deadline),
            ShardEvent::Evicted { mut tables, done: _done } => {
                // Logged flows share one entry of the checkpoint with the rest of their interval, which is not exported now.
                self.save_last_logs(&mut tables);
                for logged in tables.extract_if(.., |one| one.source == TableSource::Saved) {
                    self.hold(logged.tables.id(), vec![logged.tables]);
                }
                self.export(tables, CloseReason::Early, self.shared.clock.monotonic());
            }
            ShardEvent::Logged { logs, kept_bytes } => {
                self.logging.kept_bytes += kept_bytes;
                logs.into_iter().for_each(|(interval, log)| self.save_log(interval, log));
            }
            ShardEvent::Passed(records) => match &mut self.reload {
                Some(reload)
                    if reload.program.rules().any(|rule| Arc::ptr_eq(rule.stream(), &records.layout.stream)) =>
                {
                    reload.passed.push(records);
                }
                _ => self.delivery.pass(records),
            },
            ShardEvent::Barrier(barrier) => {
                if barrier.flush {
                    self.deadlines.advance(|_| 0);
                }
                self.deadlines.add_barrier(barrier);
            }
            ShardEvent::Answer(_) => unreachable!("a shard answers only while it is being asked"),
        }
    }

    /// Takes held intervals, to be exported.
    pub(super) fn take_held(&mut self, wanted: impl Fn(IntervalId) -> bool) -> Vec<SourcedTables> {
        TableSource::Saved.mark(self.held.extract_if(.., |&id, _| wanted(id)).map(|(_, tables)| tables))
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held.values().map(IntervalTables::bytes).sum()
    }

    /// Held intervals may take a quarter of the budget. Past that, some are exported early.
    pub(super) fn limit_held_memory(&mut self) {
        while self.held_bytes() > self.shared.budget.limit() / 4 {
            if self.logging.kept_bytes > 0 {
                self.take_checkpoint(SaveMode::SwapAndStopLogging);
            }
            let now = self.shared.clock.wall();
            let held = self.held.iter().map(|(&id, tables)| self.eviction_candidate(id, tables.bytes(), now));
            let chosen = choose_evictions(held);
            let tables = self.take_held(|interval| chosen.binary_search(&interval).is_ok());
            self.export(tables, CloseReason::Early, self.shared.clock.monotonic());
        }
    }

    fn tick(&mut self) {
        let now = self.shared.clock.monotonic();
        if now - self.last_tick >= TICK {
            self.last_tick = now;
            self.limit_held_memory();
            self.publish_rules();
            self.shared.merger_heartbeat.fetch_add(1, Relaxed);
        }
    }

    fn time_to_next_step(&self) -> Duration {
        let tick = if self.delivery.is_waiting() { SHORT_TICK } else { TICK };
        let tick = self.checkpointer.as_ref().map_or(tick, |checkpointer| tick.min(checkpointer.time_to_next()));
        let Some(deadline) = self.deadlines.next_deadline() else { return tick };
        tick.min(Duration::from_millis(deadline.saturating_sub(self.shared.clock.wall())))
    }

    pub(super) fn publish_rules(&self) {
        let mut published = self.shared.published.lock();
        let mut before = std::mem::take(&mut published.rules);
        for rule in self.program.rules() {
            let status = before.extract_if(.., |status| status.name == rule.name()).next();
            let held = || self.held.range(IntervalId::all_of(rule.id())).map(|(_, tables)| tables);
            published.rules.push(RuleStatus {
                open_intervals: self.deadlines.count(IntervalId::all_of(rule.id())) as u64,
                known_keys: self.shared.known_keys.count(&rule.aggregation),
                open_rows: held().map(IntervalTables::rows).sum::<usize>() as u64,
                memory_octets: held().map(IntervalTables::bytes).sum::<usize>() as u64,
                ..status.unwrap_or_else(|| RuleStatus { name: rule.name().to_owned(), ..RuleStatus::default() })
            });
        }
        published.outputs = self.delivery.outputs.clone();
    }
}
