//! Ends the shards, exports or keeps what is open, and ends the outputs and the checkpoint.

use std::time::Duration;

use flowfold_io::StopOrder;
use parking_lot::Mutex;

use super::delivery::CloseReason;
use super::export::by_interval;
use super::intervals::Merger;
use crate::shard::{ShardCommand, TableSource};
use crate::state::handover_state;

/// How long the outputs get for what is left at a stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// At an upgrade they get less if the checkpoint can keep their rows, as datagrams queue in the kernel meanwhile.
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a stop waits for the checkpoint's disk, before the exports and again after them.
const DISK_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StopMode {
    Export,
    /// Leave the open intervals in the checkpoint, or export them if that cannot be written.
    Keep,
    /// Leave them in the checkpoint, or else in [`StopOutcome::state`].
    Upgrade,
}

#[derive(Default)]
pub(crate) struct StopOutcome {
    /// What the stop has lost, if anything.
    pub(crate) loss: Option<String>,
    pub(crate) state: Option<Vec<u8>>,
}

impl Merger {
    pub(crate) fn stop(mut self, mode: StopMode) -> StopOutcome {
        let (shared, clock) = (self.shared.clone(), self.shared.clock.clone());
        let (closed_at, dropped_before) = (clock.monotonic(), self.delivery.outputs.dropped());
        for pool in &self.pools {
            pool.retire();
        }
        self.export_undelivered();
        // All shards drain before any stops, as a shard that has not begun to drain may still hand work to another.
        let mut tables = self.ask_shards(&ShardCommand::Drain);
        tables.extend(self.ask_shards(&ShardCommand::Stop));
        if self.checkpointer.is_some() || mode == StopMode::Upgrade {
            let changes = tables.extract_if(.., |one| one.source != TableSource::Replayable).collect();
            self.checkpoint(changes, mode != StopMode::Export);
        }
        let deadline = clock.monotonic() + DISK_TIMEOUT;
        self.trusts_checkpoint =
            self.checkpointer.as_mut().is_some_and(|checkpointer| checkpointer.wait_until_saved(deadline));

        let mut outcome = StopOutcome::default();
        if mode == StopMode::Upgrade && !self.trusts_checkpoint {
            let held = self.held.iter().map(|(&id, tables)| {
                let rule = self.rule(id.rule);
                let is_part = self.parts.is_split(&rule.aggregation, id);
                ((rule, tables), is_part)
            });
            outcome.state = Some(handover_state(&shared, &self.pools[0], held));
        }
        let keeps = mode == StopMode::Upgrade || mode == StopMode::Keep && self.trusts_checkpoint;
        if keeps {
            shared.sessions.forget_saved_sets();
        } else {
            if mode == StopMode::Keep {
                tracing::error!("the open intervals cannot be saved, so they are exported");
            }
            tables.extend(self.take_held(|_| true));
        }
        self.progress.closes_all_ended = !keeps;
        let timeout = if mode == StopMode::Upgrade && self.trusts_checkpoint { UPGRADE_TIMEOUT } else { STOP_TIMEOUT };
        let exports_from = clock.monotonic();
        self.delivery.block_until = Some(exports_from + timeout / 2);
        self.delivery.given_up = Some(Mutex::default());
        for tables in by_interval(tables).into_values() {
            self.export(tables, CloseReason::Final, closed_at);
            self.pass_barriers();
        }
        self.deadlines.take_due(u64::MAX);
        self.pass_barriers();
        self.barrier(None);
        self.publish_rules();
        shared.sessions.give_up_waiting(clock.wall(), &shared.counters);

        let deadline = (exports_from + timeout).max(clock.monotonic() + timeout / 2);
        self.delivery.outputs.stop(StopOrder { deadline, keeps_saved_rows: self.checkpointer.is_some() });
        let dropped = self.delivery.outputs.dropped() - dropped_before;
        outcome.loss = (dropped > 0).then(|| format!("{dropped} rows could not be delivered"));
        if let Some(checkpointer) = self.checkpointer.take() {
            if checkpointer.has_undelivered() {
                tracing::warn!("the checkpoint keeps rows that were not delivered, and the next start exports them");
            }
            // An output that has not ended may have files that only the checkpoint can finish.
            let may_remove = !keeps && self.delivery.outputs.all().all(|output| output.has_ended());
            if !checkpointer.close(may_remove, clock.monotonic() + DISK_TIMEOUT) && outcome.state.is_none() {
                outcome
                    .loss
                    .get_or_insert_with(|| "the checkpoint lacks the last flows of undelivered rows".to_owned());
            }
        }
        outcome
    }
}
