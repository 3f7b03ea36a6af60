//! The merger's thread: its loop, and what the supervisor asks of it.

use std::sync::Arc;
use std::time::Instant;

use crossbeam::channel::{Receiver, Sender, select_biased};
use flowfold_engine::Program;

use super::delivery::CloseReason;
use super::intervals::{Merger, PendingReload};
use super::stop::{StopMode, StopOutcome};
use crate::outputs::Outputs;
use crate::shard::ShardCommand;

/// How many events are handled before the clock is looked at again.
const MAX_EVENTS_PER_STEP: usize = 1024;

pub(crate) enum MergerRequest {
    /// Switch to a new program and new outputs. `done` is dropped once the old outputs have all their rows.
    Reload {
        program: Arc<Program>,
        outputs: Outputs,
        done: Sender<()>,
    },
    /// Rewrite the checkpoint if it is long, and then drop `done`.
    Compact {
        done: Sender<()>,
        deadline: Instant,
    },
    Stop(StopMode),
}

impl Merger {
    pub(crate) fn run(mut self, requests: &Receiver<MergerRequest>) -> StopOutcome {
        let events = self.events.clone();
        loop {
            let timeout = self.step();
            select_biased! {
                recv(requests) -> request => match request {
                    Ok(MergerRequest::Reload { program, outputs, done: _done }) => self.reload(program, outputs),
                    Ok(MergerRequest::Compact { done, deadline }) => self.request_compaction(done, deadline),
                    Ok(MergerRequest::Stop(mode)) => return self.stop(mode),
                    Err(_) => return self.stop(StopMode::Export),
                },
                recv(events) -> first => {
                    for event in first.into_iter().chain(events.try_iter().take(MAX_EVENTS_PER_STEP)) {
                        self.handle(event);
                    }
                }
                default(timeout) => {}
            }
        }
    }

    pub(crate) fn reload(&mut self, program: Arc<Program>, outputs: Outputs) {
        self.export_undelivered();
        let closed_at = self.shared.clock.monotonic();
        self.reload = Some(PendingReload { program: program.clone(), passed: Vec::new() });
        let mut of_old_rules = self.ask_shards(&ShardCommand::Reload(program.clone()));
        of_old_rules.extend(self.take_held(|interval| program.rule(interval.rule).is_none()));
        let now = self.shared.clock.wall();
        self.deadlines.change(|interval, deadline| {
            match (self.program.rule(interval.rule), program.rule(interval.rule)) {
                (Some(old), Some(new)) => new.aggregation.moved_deadline(&old.aggregation, deadline, now),
                (None, Some(_)) => deadline,
                (_, None) => 0,
            }
        });

        // The rows of a rule that has changed go only to the outputs that it had.
        self.export(of_old_rules, CloseReason::Final, closed_at);
        // This barrier is acknowledged, so that rows which a removed output drops still block the next Kafka commit.
        self.barrier(Some(Vec::new()));
        self.delivery.outputs = outputs;
        self.delivery.outputs.announce(&program);
        self.parts.set_program(&program, false, now);
        self.program = program;
        self.publish_rules();
        self.follow_rules();
        for records in self.reload.take().expect("it was set above").passed {
            self.delivery.pass(records);
        }
    }
}
