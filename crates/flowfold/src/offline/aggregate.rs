//! Aggregates files: sets the shards up, and exports what they have folded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::queue::SegQueue;
use flowfold_config::{Config, RouteMap, Size};
use flowfold_engine::{
    Budget, ClosedInterval, CompiledRule, Count, Counters, FlowCaches, IntervalId, IntervalTables, KnownKeys, Pool,
    Program, RateWait, SessionTable, Shard, ShardContext, ShardEvents, ShuffleLimits,
};
use flowfold_runtime::{
    ExportContext, Timing, add_rule_counters, by_interval, export_interval, warn_of_early_rows,
    warn_of_unremembered_keys,
};
use flowfold_status::{Latency, RuleStatus};
use flowfold_sys::Placement;
use flowfold_wire::Records;
use parking_lot::{Mutex, RwLock};

use super::ceiling::MemoryCeilings;
use super::files::{FileArgs, RowFile};
use super::reader::FileReader;
use super::workers;

/// Takes the tables and the passed flows of all threads to the one output.
struct FileExport {
    program: Arc<Program>,
    sessions: Arc<SessionTable>,
    known_keys: KnownKeys,
    pool: Arc<Pool>,
    counters: Arc<Counters>,
    output: Mutex<RowFile>,
    rules: Mutex<Vec<RuleStatus>>,
    merge_times: Mutex<Timing>,
    /// Each thread that exports evicted tables holds this for reading, so that others can wait for the memory.
    evictions: RwLock<()>,
}

impl FileExport {
    fn export_early(&self, tables: Vec<IntervalTables>) {
        for (interval, tables) in by_interval(tables) {
            self.export(self.rule(interval), tables, None, 1, true);
        }
    }

    /// Exports what is left at the input's end. Each rule's intervals leave in their order, and among them those that
    /// have only rows of zeros.
    fn export_all(&self, tables: Vec<IntervalTables>, threads: usize) {
        let mut intervals = by_interval(tables);
        for rule in self.program.rules() {
            let (aggregation, known_keys) = (&rule.aggregation, &self.known_keys);
            let mut with_traffic = intervals.extract_if(IntervalId::all_of(rule.id()), |_, _| true).peekable();
            let mut from = 0;
            loop {
                let next = with_traffic.peek().map(|(interval, _)| interval.start);
                let last = next.max(known_keys.last_traffic(aggregation));
                let silent = known_keys.next_known(aggregation, from).filter(|&start| Some(start) <= last);
                let Some(start) = next.into_iter().chain(silent).min() else { break };
                let tables = with_traffic.next_if(|(interval, _)| interval.start == start);
                let zero_rows = known_keys.zero_rows(aggregation, start, &self.pool);
                self.export(rule, tables.map_or(Vec::new(), |(_, tables)| tables), zero_rows, threads, false);
                from = aggregation.interval_end(start);
            }
            self.update_status(rule.name(), |status| status.known_keys = known_keys.count(aggregation));
        }
    }

    fn rule(&self, interval: IntervalId) -> &CompiledRule {
        self.program.rule(interval.rule).expect("all shards have this program")
    }

    fn export(
        &self,
        rule: &CompiledRule,
        tables: Vec<IntervalTables>,
        zero_rows: Option<IntervalTables>,
        threads: usize,
        is_early: bool,
    ) {
        const MOST_WAITING: usize = 32;
        let most_waiting = (8 * (threads - 1)).min(MOST_WAITING);
        let started = Instant::now();
        let waiting = SegQueue::new();
        let (closed, _) = ClosedInterval::new(&rule.aggregation, tables, &self.pool, &self.counters)
            .label(&self.sessions)
            .compose(None);
        let unremembered = self.known_keys.learn(&closed);
        if unremembered > 0 {
            self.update_status(rule.name(), |status| status.unremembered_keys += unremembered);
            warn_of_unremembered_keys(rule.name(), unremembered);
        }
        let send_rows = |records| self.write_or_queue(records, &waiting, most_waiting);
        let closed = closed.with_zero_rows(zero_rows);
        let rows = export_interval(rule, closed, &ExportContext::plain(threads, &send_rows)).rows;
        write_all(&waiting, &mut self.output.lock());
        self.merge_times.lock().record_duration(started.elapsed());
        self.count(rule.name(), rows, is_early);
    }

    /// A thread that finds the output busy leaves its rows to the thread that has it, and goes on merging.
    fn write_or_queue(&self, records: Records, waiting: &SegQueue<Records>, most_waiting: usize) {
        waiting.push(records);
        match self.output.try_lock() {
            Some(mut output) => write_all(waiting, &mut output),
            None if waiting.len() >= most_waiting => write_all(waiting, &mut self.output.lock()),
            None => {}
        }
    }

    fn update_status(&self, name: &str, change: impl FnOnce(&mut RuleStatus)) {
        change(self.rules.lock().iter_mut().find(|rule| rule.name == name).expect("rows are of a configured rule"));
    }

    fn count(&self, name: &str, rows: u64, is_early: bool) {
        self.update_status(name, |rule| {
            rule.exported_rows += rows;
            rule.early_rows += if is_early { rows } else { 0 };
        });
        if is_early {
            warn_of_early_rows(name, rows);
        }
    }
}

fn write_all(waiting: &SegQueue<Records>, output: &mut RowFile) {
    while let Some(records) = waiting.pop() {
        output.write(&records);
    }
}

/// Exports a shard's evicted tables and passed flows at once, on the shard's own thread.
struct ExportAtOnce(Arc<FileExport>);

impl ShardEvents for ExportAtOnce {
    fn evicted(&mut self, tables: Vec<IntervalTables>) {
        let _evicting = self.0.evictions.read();
        self.0.export_early(tables);
    }

    fn passed(&mut self, records: Records) {
        self.0.output.lock().write(&records);
        let rule = records.layout.stream.rule.as_deref().expect("flows are passed through by a rule");
        self.0.count(rule, records.count as u64, false);
    }
}

/// When the budget has been lowered, a thread that lacks a CPU still holds its tables. Reading on meanwhile would add to
/// the memory that made the budget fall. The wait is bounded, as that thread may have seen the input's end.
fn wait_for_other_shards(shard: &mut Shard, budget: &Budget) {
    const LONGEST_WAIT: Duration = Duration::from_millis(200);
    let started = Instant::now();
    while budget.used() > budget.limit() && started.elapsed() < LONGEST_WAIT {
        std::thread::sleep(Duration::from_micros(200));
        shard.keep_to_budget();
    }
}

pub(crate) fn aggregate(config: &Config, files: &FileArgs, threads: usize, memory: Option<Size>) -> anyhow::Result<()> {
    let program = Program::new(&config.engine, None);
    if let Some(RouteMap { name, .. }) = program.route_maps().iter().find(|map| map.bmp.is_some()) {
        let cause = format!(
            "the map `{name}` gets its routes over BMP, which only `run` listens for; for files, give it an MRT table dump of their time as its `file`"
        );
        return Err(flowfold_config::Error::new(cause).into());
    }
    let mut reader = FileReader::new(files, &config.engine)?;
    if files.output.writes_to_terminal() && config.engine.rules.iter().any(|rule| rule.passthrough) {
        reader.hide_progress();
    }
    let streams: Vec<_> = program.rules().map(|rule| rule.stream().clone()).collect();
    let ceilings = MemoryCeilings::new(memory, &config.workers, threads, files.output.output_memory(streams.len()))?;
    reader.set_rate_wait(RateWait::of(&config.engine).reading_ahead(ceilings.read_ahead));
    reader.set_sflow_parts(program.sflow_parts);
    let budget = &ceilings.budget;
    let rules = program.rules().map(|rule| RuleStatus { name: rule.name().to_owned(), ..RuleStatus::default() });
    let export = Arc::new(FileExport {
        program: program.clone(),
        sessions: reader.sessions.clone(),
        pool: Pool::new(Placement { node: None, huge_pages: config.workers.huge_pages }, budget),
        known_keys: KnownKeys::default(),
        counters: Arc::default(),
        output: Mutex::new(files.create_output(&streams)?),
        rules: Mutex::new(rules.collect()),
        merge_times: Mutex::default(),
        evictions: RwLock::default(),
    });
    let flows = FlowCaches::new(&config.engine.limits);
    let mut counters: Vec<Arc<Counters>> = (0..ceilings.threads).map(|_| Arc::default()).collect();
    let new_shard = |counters: &Arc<Counters>| {
        let context = ShardContext {
            sessions: reader.sessions.clone(),
            flows: flows.clone(),
            pool: export.pool.clone(),
            counters: counters.clone(),
        };
        Shard::new(&program, context, Box::new(ExportAtOnce(export.clone())))
    };
    let mut shards: Vec<_> = counters.iter().map(new_shard).collect();

    let reader = Mutex::new(reader);
    let goes_on = |shard: &mut Shard| {
        let has_memory = ceilings.follow();
        export.pool.free_excess();
        shard.keep_to_budget();
        if budget.is_nearly_used() {
            drop(export.evictions.write());
            wait_for_other_shards(shard, budget);
        }
        has_memory && !export.output.lock().has_failed()
    };
    workers::fold(&reader, &mut shards, ShuffleLimits::new(&program, budget), &goes_on);
    shards.iter_mut().for_each(|shard| shard.expire(true));
    let table_octets = budget.used() as u64;
    export.pool.retire();
    let tables = shards.iter_mut().flat_map(|shard| shard.close(|_| true)).collect();
    export.export_all(tables, ceilings.merge_threads);

    for shard in shards {
        add_rule_counters(&mut export.rules.lock(), &shard.rule_counters());
    }
    let export = Arc::into_inner(export).expect("the shards are gone");
    counters.push(export.counters);
    export.output.into_inner().finish()?;
    reader.into_inner().finish(files.stats.as_deref(), &counters, |snapshot| {
        snapshot.rules = export.rules.into_inner();
        snapshot.routes = program.route_maps().iter().map(|map| flowfold_runtime::route_status(map, None)).collect();
        snapshot.latency.merge = Latency::of(&export.merge_times.into_inner().0);
        snapshot.memory.table_octets = table_octets;
        snapshot.memory.budget_octets = budget.limit() as u64;
        for (rule, status) in program.rules().zip(&snapshot.rules) {
            rule.warn_of_missing_keys(&status.flows_without_key);
        }
        let unmatched = snapshot.events[Count::Unmatched.name()];
        if unmatched > 0 && snapshot.rules.iter().all(|rule| rule.flows == 0) {
            tracing::warn!("no rule took any of the {unmatched} flows; `flowfold dump` shows which fields they have");
        }
    })?;
    ceilings.finish()
}
