//! Folds files on several threads. They take turns to read and decode a chunk, and fold it side by side.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use flowfold_config::Config;
use flowfold_engine::{
    Closed, Count, Counters, DataSet, Outlet, Pool, Program, SetQueue, SetSink, Shard, Tally, Window,
};
use flowfold_io::{Capture, Chunk};
use flowfold_numa::{Placement, lock};
use flowfold_status::{Latency, Rule};
use flowfold_wire::Records;

use super::files::Output;
use super::{Feed, FileArgs};
use crate::export;
use crate::figures::{Timing, add_rule_counters};

/// Where all threads' rows meet.
struct Exporter {
    program: Arc<Program>,
    pool: Arc<Pool>,
    counters: Arc<Counters>,
    output: Mutex<Output>,
    figures: Mutex<(Vec<Rule>, Timing)>,
}

impl Exporter {
    fn export(&self, windows: Vec<Window>, threads: usize, early: bool) {
        for (id, windows) in export::by_interval(windows) {
            let Some(aggregation) = self.program.aggregation(id.rule) else { continue };
            let started = Instant::now();
            let finished = Closed::new(aggregation, windows, &self.pool, &self.counters).compose(None).0.finish();
            let rows = export::write(&finished, threads, &|records| lock(&self.output).write(&records)).rows;
            lock(&self.figures).1.record_duration(started.elapsed());
            self.count(&aggregation.rule.name, rows, early);
        }
    }

    fn count(&self, name: &str, rows: u64, early: bool) {
        if let Some(rule) = lock(&self.figures).0.iter_mut().find(|rule| rule.name == name) {
            rule.exported_rows += rows;
            if early {
                rule.early_rows += rows;
                export::warn_of_early_rows(name, rows);
            }
        }
    }
}

struct ToExporter(Arc<Exporter>);

impl Outlet for ToExporter {
    fn evicted(&mut self, windows: Vec<Window>) {
        self.0.export(windows, 1, true);
    }

    fn passed(&mut self, records: Records) {
        lock(&self.0.output).write(&records);
        self.0.count(records.layout.stream.rule.as_deref().unwrap_or_default(), records.count as u64, false);
    }
}

/// Puts sets by until the reader's turn is over, but for those whose order matters.
struct Deferring<'a> {
    shard: &'a mut Shard,
    queue: &'a mut SetQueue,
    folded_some: bool,
}

impl SetSink for Deferring<'_> {
    fn flows(&mut self, set: DataSet<'_>) -> Tally {
        if self.shard.needs_order(&set) {
            self.folded_some = true;
            return self.shard.flows(set);
        }
        self.queue.push(set);
        set.tally()
    }
}

/// A turn is shorter than going to sleep and being woken, so a thread tries for it this often first.
const TRIES: usize = 400;

fn take_turn(feed: &Mutex<Feed>) -> MutexGuard<'_, Feed> {
    (0..TRIES)
        .find_map(|_| feed.try_lock().inspect_err(|_| std::thread::yield_now()).ok())
        .unwrap_or_else(|| lock(feed))
}

/// Takes a turn to read. Where the file allows, the reading itself is done beforehand, beside the other threads'.
fn take_turn_with<'a>(feed: &'a Mutex<Feed>, chunk: &mut Chunk) -> MutexGuard<'a, Feed> {
    let mut turn = take_turn(feed);
    while let Some(stretch) = turn.capture.as_mut().and_then(Capture::reserve) {
        drop(turn);
        stretch.fetch(chunk);
        let mut tries = 0;
        turn = loop {
            let turn = take_turn(feed);
            match turn.capture.as_ref().map_or(Ordering::Less, |capture| capture.place_of(&stretch)) {
                Ordering::Equal => return turn,
                Ordering::Less => break turn,
                Ordering::Greater => drop(turn),
            }
            tries += 1;
            if tries < TRIES { std::thread::yield_now() } else { std::thread::sleep(Duration::from_micros(100)) }
        };
    }
    turn
}

fn fold(feed: &Mutex<Feed>, shard: &mut Shard, exporter: &Exporter, alone: bool) {
    let (mut chunk, mut queue) = (Chunk::default(), SetQueue::default());
    let mut more = true;
    while more && !lock(&exporter.output).has_failed() {
        let mut feed = take_turn_with(feed, &mut chunk);
        more = feed.read(&mut chunk);
        if alone {
            feed.decode(&chunk, shard);
            continue;
        }
        queue.borrow_from(&chunk.bytes);
        let mut sink = Deferring { shard, queue: &mut queue, folded_some: false };
        feed.decode(&chunk, &mut sink);
        if sink.folded_some {
            shard.flush();
        }
        drop(feed);
        queue.drain(&chunk.bytes, shard);
    }
    shard.flush();
}

pub(crate) fn aggregate(config: &Config, files: &FileArgs, threads: usize) -> anyhow::Result<()> {
    let program = Program::new(&config.engine, None);
    let mut feed = Feed::new(files, &config.engine)?;
    if files.writes_to_terminal() && config.engine.rules.iter().any(|rule| rule.passthrough) {
        feed.hide_progress();
    }
    let streams: Vec<_> = program.aggregations().map(|aggregation| aggregation.stream().clone()).collect();
    let budget = export::budget(&config.workers, threads);
    let rules = config.engine.rules.iter().map(|rule| Rule { name: rule.name.clone(), ..Rule::default() });
    let exporter = Arc::new(Exporter {
        program: program.clone(),
        pool: Pool::new(Placement { node: None, huge_pages: config.workers.huge_pages }, &budget),
        counters: Arc::default(),
        output: Mutex::new(files.create_output(&streams)?),
        figures: Mutex::new((rules.collect(), Timing::default())),
    });
    let mut counters: Vec<Arc<Counters>> = (0..threads).map(|_| Arc::default()).collect();
    let shard = |counters| {
        Shard::new(&program, &feed.directory, &exporter.pool, counters, Box::new(ToExporter(exporter.clone())))
    };
    let mut shards: Vec<_> = counters.iter().map(shard).collect();

    let feed = Mutex::new(feed);
    std::thread::scope(|scope| {
        let (feed, exporter) = (&feed, &exporter);
        let Some((own, others)) = shards.split_first_mut() else { return };
        // A thread that cannot be had leaves its share to the others.
        others.iter_mut().for_each(|shard| {
            drop(std::thread::Builder::new().spawn_scoped(scope, || fold(feed, shard, exporter, false)))
        });
        fold(feed, own, exporter, threads == 1);
    });
    let table_octets = budget.used() as u64;
    exporter.pool.retire();
    let windows = shards.iter_mut().flat_map(|shard| shard.take(true, |_| true)).collect();
    exporter.export(windows, config.workers.merge_threads.unwrap_or(threads), false);

    let (mut rules, merge) = std::mem::take(&mut *lock(&exporter.figures));
    shards.drain(..).for_each(|shard| add_rule_counters(&mut rules, &shard.rule_counters()));
    counters.push(exporter.counters.clone());
    let exporter = Arc::into_inner(exporter).ok_or_else(|| anyhow::anyhow!("a shard outlived its input"))?;
    exporter.output.into_inner().map_err(|_| anyhow::anyhow!("a thread failed"))?.finish()?;
    let feed = feed.into_inner().map_err(|_| anyhow::anyhow!("a thread failed"))?;
    feed.conclude(files.stats.as_deref(), &counters, |snapshot| {
        let unmatched = snapshot.events[Count::Unmatched.name()];
        if unmatched > 0 && rules.iter().all(|rule| rule.flows == 0) {
            tracing::warn!("no rule took any of the {unmatched} flows; `flowfold dump` shows which fields they have");
        }
        (snapshot.rules, snapshot.latency.merge) = (rules, Latency::of(&merge.0));
        (snapshot.memory.table_octets, snapshot.memory.budget_octets) = (table_octets, budget.limit() as u64);
    })
}
