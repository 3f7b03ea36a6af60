//! Gathers all threads' stats into the snapshot that the status server shows.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use flowfold_config::Config;
use flowfold_engine::Count;
use flowfold_io::TeeStats;
use flowfold_status::{Counts, Latency, OutputStatus, ShardStatus, Snapshot, TeeStatus};

use crate::inputs::Inputs;
use crate::shard::ShardHandle;
use crate::shared::SharedState;
use crate::state::find_stranded;
use crate::stats::{
    CpuPlace, ShardTimings, Timing, add_rule_counters, engine_snapshot, list_counts, owned_counts, route_status,
};

/// A running mediator, as the supervisor and the status server see it.
pub(crate) struct Mediator {
    pub(crate) started: Instant,
    pub(crate) shared: Arc<SharedState>,
    pub(crate) shards: Arc<[ShardHandle]>,
    /// This is set once all inputs are open. The status server starts before that.
    pub(crate) inputs: OnceLock<Inputs>,
    pub(crate) is_stopping: AtomicBool,
}

/// The rows that all outputs have dropped, including outputs that a reload has removed.
pub(crate) fn dropped_rows(snapshot: &Snapshot) -> u64 {
    let running: u64 = snapshot.outputs.iter().flat_map(|output| output.dropped.values()).sum();
    running + snapshot.events[Count::DroppedByRemovedOutputs.name()]
}

impl Mediator {
    pub(crate) fn snapshot(&self) -> Snapshot {
        let shared = &self.shared;
        let counters = self.shards.iter().map(|shard| &shard.stats.counters).chain([&shared.counters]);
        let mut snapshot = engine_snapshot(counters, &shared.sessions, Some(shared.clock.wall()));
        snapshot.uptime_seconds = self.started.elapsed().as_secs_f64();
        snapshot.memory.table_octets = shared.budget.used() as u64;
        snapshot.memory.budget_octets = shared.budget.limit() as u64;
        self.add_inputs(&mut snapshot);
        self.add_rules_and_outputs(&mut snapshot);
        self.add_tees(&mut snapshot);
        self.add_shards(&mut snapshot);
        let routes = shared.routes.lock().clone();
        snapshot.routes =
            routes.all().map(|(map, station)| route_status(map, station.map(|station| station.report()))).collect();
        snapshot
    }

    /// Logs what has come in, gone out and been lost. `config` is the configuration that was last in force.
    pub(crate) fn log_totals(&self, config: &Config) {
        let last = self.snapshot();
        let rows: u64 = last.rules.iter().map(|rule| rule.exported_rows).sum();
        let unrouted = last.rules.iter().filter(|rule| config.rules_without_output().any(|name| name == rule.name));
        let further = [
            ("late flows", last.rules.iter().map(|rule| rule.dropped_late_flows).sum()),
            ("rows that no output takes", unrouted.map(|rule| rule.exported_rows).sum()),
            ("rows at the outputs", dropped_rows(&last)),
            (
                "datagrams at the tees",
                last.tees.iter().flat_map(|tee| tee.dropped.values()).sum::<u64>()
                    + last.events[Count::DroppedByRemovedTees.name()],
            ),
        ];
        let further = Counts::from(further.map(|(name, count)| (name.to_owned(), count)));
        let lost = list_counts(last.lost.iter().chain(&last.lost_sets).chain(&further));
        let is_stranded = config.state_dir.as_deref().is_some_and(|folder| !find_stranded(folder, config).is_empty());
        let lost = match (lost, is_stranded) {
            (lost, true) => format!(
                "stranded: see `flowfold state`{}",
                lost.map_or(String::new(), |lost| format!("; lost: {lost}"))
            ),
            (lost, false) => format!("lost: {}", lost.as_deref().unwrap_or("nothing")),
        };
        tracing::info!("stopped: {} flow records in, {rows} rows out; {lost}", last.flow_records);
    }

    fn add_inputs(&self, snapshot: &mut Snapshot) {
        let (inputs, inputs_are_ready) =
            self.inputs.get().map(|inputs| inputs.describe(&self.shards)).unwrap_or_default();
        snapshot.inputs = inputs;
        for input in &snapshot.inputs {
            snapshot.datagrams += input.datagrams;
            for (cause, count) in &input.lost {
                *snapshot.lost.entry(cause.clone()).or_default() += count;
            }
        }
        let shards_have_started = self.shards.iter().all(|shard| shard.stats.heartbeat.load(Relaxed) > 0);
        snapshot.ready = inputs_are_ready && shards_have_started && !self.is_stopping.load(Relaxed);
    }

    fn add_rules_and_outputs(&self, snapshot: &mut Snapshot) {
        let published = self.shared.published.lock();
        snapshot.rules = published.rules.clone();
        snapshot.latency.merge = Latency::of(&published.merge.0);
        snapshot.reloads = published.reloads.clone();
        snapshot.checkpoints = published.checkpoints.clone();
        let outputs = published.outputs.clone();
        drop(published);

        let mut close_to_export = Timing::default();
        for stats in outputs.all().map(|output| output.stats()) {
            close_to_export.add(&stats.close_to_export);
            snapshot.outputs.push(OutputStatus {
                name: stats.name,
                rows: stats.rows,
                octets: stats.octets,
                dropped: owned_counts(&stats.dropped),
                backlog_rows: stats.backlog_rows,
                backlog_octets: stats.backlog_octets,
                spooled_octets: stats.spooled_octets,
                connected: stats.connected,
                errors: stats.errors,
            });
        }
        snapshot.latency.close_to_export = Latency::of(&close_to_export.0);
    }

    fn add_tees(&self, snapshot: &mut Snapshot) {
        let all = self.shared.tees.lock().stats();
        for TeeStats { name, datagrams, octets, dropped, backlog_octets, connected } in all {
            snapshot.tees.push(TeeStatus {
                name,
                datagrams,
                octets,
                dropped: owned_counts(&dropped),
                backlog_octets,
                connected,
            });
        }
    }

    fn add_shards(&self, snapshot: &mut Snapshot) {
        let mut timings = ShardTimings::default();
        for (id, ShardHandle { stats, .. }) in self.shards.iter().enumerate() {
            add_rule_counters(&mut snapshot.rules, &stats.rules.lock());
            timings.take_from(&mut stats.timings.lock().clone());
            let CpuPlace { cpu, node } = stats.place();
            snapshot.shards.push(ShardStatus {
                id,
                cpu: Some(cpu),
                node: node.map(|node| node as usize),
                records: stats.counters.get(Count::FlowRecords),
                busy_seconds: stats.busy_nanos.load(Relaxed) as f64 / 1e9,
            });
        }
        snapshot.latency.ring_wait = Latency::of(&timings.ring_wait.0);
        snapshot.latency.datagram_to_table = Latency::of(&timings.datagram_to_table.0);
        snapshot.latency.table_swap = Latency::of(&timings.table_swap.0);
        snapshot.latency.flow_age = Latency::of(&timings.flow_age.0);
    }
}
