//! The merger's part in checkpoints: taking the shards' changes, marking exports with barriers, and resuming.

use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use flowfold_engine::{ChangeLog, ClosedInterval, IntervalId, IntervalTables, SaveMode};

use super::delivery::{CloseReason, ExportTerms};
use super::export::by_interval;
use super::intervals::{Merger, ShardLogging};
use crate::shard::{ShardCommand, SourcedTables, TableSource};
use crate::state::{Checkpointer, ExportEntry, Restored, RestoredInterval};

/// How long the outputs may hold up the merger while it gives them what the last run has left undelivered.
const RESUME_TIMEOUT: Duration = Duration::from_secs(5);

impl Merger {
    pub(super) fn resume(&mut self, restored: Restored) {
        self.parts.set_program(&self.program, restored.is_resumed, self.shared.clock.wall());
        for mut interval in restored.intervals {
            if interval.owed.is_some() {
                self.undelivered.push(interval);
                continue;
            }
            let id = interval.tables.id();
            self.parts.note_restored(id, interval.is_part);
            self.deadlines.open(id, interval.deadline);
            match self.checkpointer.as_mut().zip(interval.entry.take()) {
                // An entry that could not be set aside has outlasted a run without its rule, and the rule has come back.
                Some((checkpointer, entry)) if self.held.contains_key(&id) => {
                    checkpointer.end_replaced(entry);
                    self.save_and_hold(id, vec![interval.tables]);
                }
                Some((checkpointer, entry)) => {
                    checkpointer.adopt(id, entry);
                    self.held.insert(id, interval.tables);
                }
                None => self.save_and_hold(id, vec![interval.tables]),
            }
        }
        self.checkpointer.iter_mut().for_each(|checkpointer| checkpointer.submit());
    }

    pub(super) fn export_undelivered(&mut self) {
        let (shared, pool) = (self.shared.clone(), self.pools[0].clone());
        let closed_at = shared.clock.monotonic();
        let before = self.delivery.block_until.replace(closed_at + RESUME_TIMEOUT);
        for RestoredInterval { tables, entry, is_part, owed, .. } in std::mem::take(&mut self.undelivered) {
            let (rule, id) = (self.rule(tables.id().rule), tables.id());
            let checkpointer = self.checkpointer.as_mut().expect("only a checkpoint has undelivered intervals");
            let entry =
                entry.map_or_else(|| checkpointer.begin_export(&rule, id, false, &[&tables]), ExportEntry::restored);
            let (closed, _) = ClosedInterval::new(&rule.aggregation, vec![tables], &pool, &shared.counters)
                .label(&shared.sessions)
                .compose(None);
            let terms = ExportTerms {
                reason: CloseReason::Final,
                start: id.start,
                closed_at,
                merged_from: shared.clock.monotonic(),
                is_part,
                is_latest: false,
                is_saved: entry.is_saved,
                only: owed.as_deref(),
            };
            let owing = self.delivery.export(&rule, closed, &terms);
            checkpointer.end_export(&entry, owing, self.delivery.next_barrier, is_part);
        }
        self.delivery.block_until = before;
    }

    pub(super) fn checkpoint_if_due(&mut self) {
        let Some(checkpointer) = &mut self.checkpointer else { return };
        self.compaction_request.take_if(|(_, deadline)| self.shared.clock.monotonic() >= *deadline);
        if self.compaction_request.is_some() {
            checkpointer.make_due();
        }
        if self.logging.is_allowed && checkpointer.is_overdue() {
            // A log grows with every flow while the disk lags, but a table only with new keys.
            self.take_checkpoint(SaveMode::SwapAndStopLogging);
        } else if checkpointer.time_to_next().is_zero() {
            let waits_to_compact = self.compact_if_due();
            let is_memory_short = self.shared.budget.used() > self.shared.budget.limit() / 4;
            let mode = match (is_memory_short, waits_to_compact) {
                (true, _) => SaveMode::SwapAndStopLogging,
                (false, true) => SaveMode::SwapAndLog,
                (false, false) => SaveMode::KeepLogged,
            };
            self.take_checkpoint(mode);
        } else {
            return;
        }
        self.limit_held_memory();
    }

    /// The checkpoint can be rewritten only from tables that the merger holds. Returns true if that is due, and has
    /// to wait.
    fn compact_if_due(&mut self) -> bool {
        let (held_bytes, kept_bytes) = (self.held_bytes(), self.logging.kept_bytes);
        let checkpointer = self.checkpointer.as_mut().expect("a checkpoint is due");
        let has_outgrown = match self.compaction_request {
            Some(_) => checkpointer.has_outgrown(held_bytes + kept_bytes, 0),
            None => checkpointer.has_outgrown(held_bytes, kept_bytes),
        };
        let rule_of = |id: &IntervalId| self.program.rule(id.rule).expect("a reload exports its rules' tables").clone();
        let held = self.held.iter().map(|(id, tables)| (rule_of(id), tables));
        if has_outgrown && (kept_bytes > 0 || !checkpointer.compact(held)) {
            return true;
        }
        self.compaction_request.take_if(|_| !checkpointer.is_rewriting());
        false
    }

    /// Drops `done` once a start would not have to read a long checkpoint, or at the deadline.
    pub(crate) fn request_compaction(&mut self, done: Sender<()>, deadline: Instant) {
        let bytes = self.held_bytes() + self.logging.kept_bytes;
        let is_long = |checkpointer: &Checkpointer| checkpointer.is_rewriting() || checkpointer.has_outgrown(bytes, 0);
        self.compaction_request = self.checkpointer.as_ref().is_some_and(is_long).then_some((done, deadline));
    }

    #[cfg(test)]
    pub(crate) fn logged_bytes(&self) -> usize {
        self.logging.kept_bytes
    }

    pub(super) fn take_checkpoint(&mut self, mode: SaveMode) {
        self.logging = ShardLogging { is_allowed: mode != SaveMode::SwapAndStopLogging, kept_bytes: 0 };
        let changes = self.ask_shards(&ShardCommand::Save(mode));
        self.checkpoint(changes, false);
    }

    /// Saves these tables and the sessions, and holds the tables. `with_waiting` is for the last before a restart.
    pub(super) fn checkpoint(&mut self, changes: Vec<SourcedTables>, with_waiting: bool) {
        self.checkpointer.iter_mut().for_each(|checkpointer| checkpointer.save_sessions(with_waiting));
        changes.iter().filter(|one| one.source != TableSource::Saved).for_each(|one| self.save(&one.tables));
        // The disk has them while they are merged.
        self.checkpointer.iter_mut().for_each(|checkpointer| checkpointer.submit_checkpoint());
        for (interval, tables) in by_interval(changes.into_iter().map(|one| one.tables).collect()) {
            self.hold(interval, tables);
        }
    }

    pub(super) fn save_and_hold(&mut self, interval: IntervalId, tables: Vec<IntervalTables>) {
        tables.iter().for_each(|tables| self.save(tables));
        self.hold(interval, tables);
    }

    fn save(&mut self, changes: &IntervalTables) {
        let rule = self.rule(changes.id().rule);
        self.save_blocks(changes.id(), |emit| rule.save(changes, emit));
    }

    pub(super) fn save_log(&mut self, interval: IntervalId, log: ChangeLog) {
        if !log.is_saved() {
            self.save_blocks(interval, |emit| log.save(emit));
        }
    }

    /// Saves the rest of those tables that a shard has kept through a checkpoint, and marks them as saved.
    pub(super) fn save_last_logs(&mut self, all: &mut [SourcedTables]) {
        for one in all {
            if let Some(log) = one.tables.take_log() {
                self.save_log(one.tables.id(), log);
                one.source = TableSource::Saved;
            }
        }
    }

    fn save_blocks(&mut self, interval: IntervalId, save: impl FnOnce(&mut dyn FnMut(&[u8]))) {
        let is_part = self.parts.is_split(&self.rule(interval.rule).aggregation, interval);
        if let Some(checkpointer) = &mut self.checkpointer {
            checkpointer.save_changes(interval, is_part, save);
        }
    }

    pub(super) fn hold(&mut self, interval: IntervalId, mut tables: Vec<IntervalTables>) {
        let rule = self.rule(interval.rule);
        tables.extend(self.held.remove(&interval));
        let combined = ClosedInterval::new(&rule.aggregation, tables, &self.pools[0], &self.shared.counters);
        self.held.insert(interval, combined.into_tables());
    }

    /// Sends the outputs a barrier where the checkpoint or an input needs one, and answers those that they have passed.
    pub(super) fn pass_barriers(&mut self) {
        let of_inputs = Some(self.deadlines.take_passed_barriers()).filter(|barriers| !barriers.is_empty());
        let is_due =
            self.checkpointer.as_ref().zip(self.delivery.unmarked_since).is_some_and(|(checkpointer, since)| {
                checkpointer.has_exports() || self.shared.clock.monotonic() - since >= checkpointer.barrier_period() / 2
            });
        self.checkpointer.iter_mut().for_each(|checkpointer| checkpointer.submit());
        if is_due || of_inputs.is_some() {
            self.barrier(of_inputs);
        }
        self.delivery.poll();
    }

    pub(super) fn barrier(&mut self, of_inputs: Option<Vec<crate::shard::Barrier>>) {
        self.checkpointer.iter_mut().for_each(|checkpointer| checkpointer.note_barrier());
        self.delivery.barrier(of_inputs);
    }
}
