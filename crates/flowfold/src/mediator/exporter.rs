//! Turns an interval's tables into rows for the outputs, and learns when these have delivered them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use flowfold_engine::{Aggregation, Closed, Pool, Window, lock};
use flowfold_io::{Outcome, Receipt, Sink};
use flowfold_status::Rule;
use flowfold_wire::Records;

use super::board::Board;
use super::outputs::Outputs;
use crate::export;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    /// It is due. Given the time, composed flows that may yet go on are held back.
    Closed { now: Option<u64> },
    /// Memory is short.
    Early,
}

pub(super) struct Exporter<'a> {
    board: &'a Board,
    pub(super) outputs: Outputs,
    pub(super) pool: Arc<Pool>,
    threads: usize,
    /// Oldest first: what becomes of some rows, the marks that wait for them, and their sections of the checkpoint.
    barriers: VecDeque<(Outcome, Vec<Receipt>, Vec<u64>)>,
    /// Once rows are lost, no later offset may be committed: only reading them again brings them back.
    has_lost: bool,
}

fn send(sinks: &[&Sink], records: Records) {
    let records = Arc::new(records);
    sinks.iter().for_each(|sink| sink.send(records.clone()));
}

impl<'a> Exporter<'a> {
    pub(super) fn new(board: &'a Board, outputs: Outputs, pool: Arc<Pool>, threads: usize) -> Self {
        Self { board, outputs, pool, threads, barriers: VecDeque::new(), has_lost: false }
    }

    fn note(&self, rule: &str, change: impl FnOnce(&mut Rule)) {
        lock(&self.board.notes).rules.iter_mut().find(|known| known.name == rule).map(change);
    }

    /// Returns what is held back. `since` is when the interval closed.
    pub(super) fn export(
        &self,
        aggregation: &Aggregation,
        windows: Vec<Window>,
        reason: Reason,
        since: Instant,
    ) -> Option<Window> {
        let (name, started) = (&aggregation.rule.name, Instant::now());
        let sinks = |partial| {
            self.outputs.of_rule(name).filter(|sink| sink.1 == partial).map(|sink| sink.0).collect::<Vec<_>>()
        };
        let (of_partials, of_rows) = (sinks(true), sinks(false));
        let now = if let Reason::Closed { now } = reason { now } else { None };
        let (closed, held) = Closed::new(aggregation, windows, &self.pool, &self.board.counters).compose(now);
        if !of_partials.is_empty() {
            closed.partials(&mut |records| send(&of_partials, records));
        }
        let finished = closed.finish();
        let summary = export::write(&finished, self.threads, &|records| send(&of_rows, records));
        lock(&self.board.notes).merge.record_duration(started.elapsed());
        of_rows.iter().chain(&of_partials).for_each(|sink| sink.interval_done(since));

        let rows = summary.rows;
        let largest: Vec<_> = finished.largest(summary).iter().flat_map(flowfold_io::json_rows).collect();
        self.note(name, |rule| {
            rule.exported_rows += rows;
            match reason {
                Reason::Early => rule.early_rows += rows,
                Reason::Closed { .. } if rows > 0 => rule.top_rows = largest,
                Reason::Closed { .. } => {}
            }
        });
        if reason == Reason::Early {
            export::warn_of_early_rows(name, rows);
        }
        held
    }

    pub(super) fn pass(&self, records: Records) {
        let stream = records.layout.stream.clone();
        let name = stream.rule.as_deref().unwrap_or_default();
        self.note(name, |rule| rule.exported_rows += records.count as u64);
        send(&self.outputs.of_rule(name).map(|(sink, _)| sink).collect::<Vec<_>>(), records);
    }

    /// Holds `marks` until all rows so far are delivered, and then gives `sections` to [`Self::settle`]'s caller.
    pub(super) fn barrier(&mut self, urgent: bool, marks: Vec<Receipt>, sections: Vec<u64>) {
        let (receipt, outcome) = Receipt::new(urgent);
        self.outputs.all().for_each(|sink| sink.barrier(receipt.clone()));
        self.barriers.push_back((outcome, marks, sections));
    }

    pub(super) fn is_waiting(&self) -> bool {
        !self.barriers.is_empty()
    }

    /// Lets go of the marks whose rows have got through. Returns the sections that the outputs are done with.
    pub(super) fn settle(&mut self) -> Vec<u64> {
        let mut done = Vec::new();
        while let Some((outcome, marks, sections)) =
            self.barriers.pop_front_if(|(outcome, ..)| outcome.delivered().is_some())
        {
            self.has_lost |= outcome.delivered() == Some(false);
            marks.iter().filter(|_| self.has_lost).for_each(Receipt::fail);
            done.extend(sections);
        }
        done
    }
}

impl Drop for Exporter<'_> {
    fn drop(&mut self) {
        self.settle();
        self.barriers.iter().flat_map(|(_, marks, _)| marks).for_each(Receipt::fail);
    }
}
