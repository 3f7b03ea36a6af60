//! One thread's aggregation: messages in, filled tables out. [`Shard::process`] is a record's whole way.

mod input;
mod stages;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_wire::SflowParts;

pub use self::input::{Received, ShardInput};
use self::stages::{FlowAges, Stages};
use crate::decode::{DataSets, Decoder, Origin, RateWait, SessionTable};
use crate::distribute::IntervalFlows;
use crate::fold::{FoldHere, FoldInput, FoldTarget, OpenIntervals, RowSource, SaveMode, SavedChanges, ShardEvents};
use crate::normalize::{FlowCaches, SetPosition};
use crate::program::Program;
use crate::rule::{IntervalId, IntervalTables};
use crate::table::Pool;
use crate::{Count, Counters, RuleCounters, partial};

/// What a shard has in common with other threads.
#[derive(Clone)]
pub struct ShardContext {
    pub sessions: Arc<SessionTable>,
    pub flows: Arc<FlowCaches>,
    pub pool: Arc<Pool>,
    /// Only this shard may write to these counters.
    pub counters: Arc<Counters>,
}

pub struct Shard {
    context: ShardContext,
    decoder: Decoder,
    stages: Stages,
    pub(crate) intervals: OpenIntervals,
    ages: FlowAges,
}

impl Shard {
    /// Takes all that `input` has through the stages. When it returns, every flow is in its tables, but for those
    /// that wait: see [`Self::expire`].
    ///
    /// A shard that is behind gives a `hand_off` list. The data sets that any shard may fold are then copied there.
    pub fn process(&mut self, input: &mut dyn ShardInput, hand_off: Option<&mut DataSets<'static>>) {
        self.run_stages(input, hand_off, &mut FoldHere);
    }

    pub(crate) fn run_stages(
        &mut self,
        input: &mut dyn ShardInput,
        mut hand_off: Option<&mut DataSets<'static>>,
        target: &mut dyn FoldTarget,
    ) {
        let Self { decoder, intervals, ages, .. } = self;
        let Stages { program, normalizer, batch, selector, logger, rules } = &mut self.stages;
        // The shard that sets are handed to may have gone over to other rules already.
        decoder.set_sflow_parts(if hand_off.is_some() { SflowParts::ALL } else { program.sflow_parts });
        let mut has_ended = false;
        while !has_ended {
            // Receive, and decode.
            let mut sets = match input.receive() {
                Some(Received::Messages { messages, buffer }) => {
                    let mut sets = DataSets::with_capacity(messages.len(), buffer);
                    decoder.decode(messages, &mut sets);
                    sets
                }
                Some(Received::Sets(sets)) => sets,
                None => {
                    has_ended = true;
                    DataSets::default()
                }
            };
            if let Some(hand_off) = &mut hand_off {
                sets.move_to(hand_off, |set| !set.is_options() && !normalizer.needs_order(set));
            }

            // Normalise, a batch of flows at a time, and enrich.
            let mut position = SetPosition::default();
            while let Some(flows) = normalizer.normalize(&sets, &mut position, has_ended, batch) {
                ages.sample(batch, &flows, intervals.now);
                program.enrichment.enrich(batch, &flows);

                selector.begin_batch(flows);
                for (rule, stage) in program.rules().zip(rules.iter_mut()) {
                    let aggregation = &*rule.aggregation;

                    // Select, and key.
                    let mut rows = selector.select(&rule.select, batch);
                    if let Some(passthrough) = &mut stage.passthrough {
                        for records in
                            passthrough.encode(&program.settings, &rule.layouts, batch, &normalizer.originals, &rows)
                        {
                            intervals.events.passed(records);
                        }
                    } else {
                        stage.keys.build(aggregation, &program.enrichment, batch, &mut rows, |key, flows| {
                            stage.flows_without_key[key].fetch_add(flows as u64, Relaxed);
                            // For files, the total is logged at the end.
                            if intervals.now.is_some() {
                                rule.missing_keys[key].log_once();
                            }
                        });

                        // Distribute, fold, and log for the next checkpoint.
                        stage.distributor.begin_batch(batch, &rows, intervals.now);
                        while let Some(IntervalFlows { bounds, rows, portions }) =
                            stage.distributor.next_interval(batch, &|start| intervals.is_open(aggregation, start))
                        {
                            let flows = FoldInput { aggregation, batch, keys: &stage.keys, rows, portions };
                            intervals.update(aggregation, bounds, RowSource::Flows, |interval| {
                                let saturated = target.fold(&flows, interval);
                                logger.log(&flows, interval);
                                saturated
                            });
                        }
                    }
                    selector.note_taken(&rule.select, &rows);
                    stage.counters.flows.fetch_add(rows.len() as u64, Relaxed);
                }
                intervals.counters.add(Count::Unmatched, selector.unmatched());
                batch.clear();
            }

            // Another mediator's rows are keyed and distributed already.
            for block in normalizer.partial_aggregates.drain(..) {
                partial::absorb(&block, program, intervals);
            }
        }
    }

    pub fn new(program: &Arc<Program>, context: ShardContext, events: Box<dyn ShardEvents>) -> Self {
        let mut decoder = Decoder::new(&context.sessions, &program.settings.exporters, &context.counters, false);
        decoder.set_rate_wait(RateWait::of(&program.settings));
        Self {
            decoder,
            stages: Stages::new(program, &context.flows, &context.counters, &[]),
            intervals: OpenIntervals::new(context.pool.clone(), events, context.counters.clone()),
            ages: FlowAges::default(),
            context,
        }
    }

    /// `now` is in Unix milliseconds. A shard that is never told the time, as for files, finds no flow late.
    pub fn set_time(&mut self, now: u64) {
        self.decoder.set_time(now);
        self.stages.normalizer.set_time(now);
        self.intervals.now = Some(now);
    }

    /// Folds sets that another thread has decoded.
    pub fn process_sets(&mut self, sets: DataSets<'_>) {
        self.process(&mut Some(Received::Sets(sets)), None);
    }

    /// Folds the flows that have waited long enough, for options or for other views, or with `all` every flow that
    /// waits. See [`Decoder::expire`].
    pub fn expire(&mut self, all: bool) {
        let mut released = DataSets::default();
        self.decoder.expire(all, &mut released);
        self.process_sets(released);
        if all {
            self.release_correlated();
        }
    }

    fn release_correlated(&mut self) {
        self.stages.normalizer.release_waiting();
        self.process_sets(DataSets::default());
    }

    /// Forgets the sessions and templates of a connection that has ended.
    pub fn end_stream(&mut self, origin: Origin) {
        let mut released = DataSets::default();
        self.decoder.close(origin, &mut released);
        self.process_sets(released);
    }

    /// Switches to another program. Returns the open intervals of the rules that it lacks.
    pub fn set_program(&mut self, program: &Arc<Program>) -> Vec<IntervalTables> {
        let mut released = DataSets::default();
        self.decoder.set_exporters(&program.settings.exporters, &mut released);
        self.decoder.set_rate_wait(RateWait::of(&program.settings));
        self.process_sets(released);
        self.release_correlated();
        self.stages = Stages::new(program, &self.context.flows, &self.context.counters, &self.rule_counters());
        if let Some(now) = self.intervals.now {
            self.stages.normalizer.set_time(now);
        }
        self.intervals.close(|interval| program.rule(interval.rule).is_none())
    }

    /// Hands over the intervals that `wanted` picks, which are complete.
    pub fn close(&mut self, wanted: impl FnMut(IntervalId) -> bool) -> Vec<IntervalTables> {
        self.intervals.close(wanted)
    }

    /// Hands over what has changed since the last checkpoint.
    pub fn save(&mut self, mode: SaveMode) -> SavedChanges {
        self.intervals.save(mode)
    }

    /// Evicts intervals if the budget has been lowered to less than they need.
    pub fn keep_to_budget(&mut self) {
        self.intervals.evict_if_over_budget();
    }

    /// Takes out the sets whose result depends on their order, which must therefore not be left to another thread.
    pub fn take_ordered(&mut self, sets: &mut DataSets<'_>) -> DataSets<'static> {
        let mut ordered = DataSets::default();
        sets.move_to(&mut ordered, |set| !set.is_options() && self.stages.normalizer.needs_order(set));
        ordered
    }

    pub(crate) fn program(&self) -> &Arc<Program> {
        &self.stages.program
    }

    /// Each rule's counters, by its name. They go on counting when the rule is changed.
    pub fn rule_counters(&self) -> Vec<(String, Arc<RuleCounters>)> {
        let rules = self.program().rules().zip(&self.stages.rules);
        rules.map(|(rule, stage)| (rule.name().to_owned(), stage.counters.clone())).collect()
    }

    /// Brings each rule's count of open rows and of their memory up to date.
    pub fn update_gauges(&self) {
        for (rule, stage) in self.program().rules().zip(&self.stages.rules) {
            let open = || self.intervals.open.range(IntervalId::all_of(rule.id())).map(|(_, interval)| interval);
            stage.counters.open_rows.store(open().map(IntervalTables::rows).sum::<usize>() as u64, Relaxed);
            stage.counters.memory.store(open().map(IntervalTables::bytes).sum::<usize>() as u64, Relaxed);
        }
    }

    /// For a sample of the flows since the last call, the milliseconds from their end to their arrival.
    pub fn flow_ages(&mut self) -> impl Iterator<Item = u64> {
        self.ages.0.drain(..)
    }
}
