//! An interval's way from the shards' tables to the outputs. `run` and `aggregate` both take it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flowfold_engine::{ClosedInterval, CompiledRule, ExportSummary, IntervalId, IntervalTables, MergeScratch};
use flowfold_sys::{Throttle, wall_clock};
use flowfold_wire::Records;

pub struct ExportContext<'a> {
    /// The most threads that merge a large interval.
    pub threads: usize,
    /// Each of these is set if an output wants its kind of records.
    pub send_rows: Option<&'a (dyn Fn(Records) + Sync)>,
    pub send_marked_rows: Option<&'a (dyn Fn(Records) + Sync)>,
    pub send_partials: Option<&'a dyn Fn(Records)>,
    /// What the marked rows say.
    pub is_part: bool,
    /// How many of the largest rows are wanted back.
    pub largest: usize,
}

impl<'a> ExportContext<'a> {
    /// The context for one output of plain rows.
    pub fn plain(threads: usize, send_rows: &'a (dyn Fn(Records) + Sync)) -> Self {
        Self {
            threads,
            send_rows: Some(send_rows),
            send_marked_rows: None,
            send_partials: None,
            is_part: false,
            largest: 0,
        }
    }
}

pub struct ExportedInterval {
    pub rows: u64,
    /// How many of the rows are remainders.
    pub remainders: u64,
    /// The largest rows, largest first.
    pub largest: Vec<Records>,
}

/// Merges, encodes and sends one interval of a rule. Its flows must have been composed.
pub fn export_interval(
    rule: &CompiledRule,
    closed: ClosedInterval<'_>,
    context: &ExportContext<'_>,
) -> ExportedInterval {
    if let Some(mut send_partials) = context.send_partials {
        rule.encode_partials(&closed, &mut send_partials);
    }

    // Merge, encode and hand to the outputs, a part at a time, so that the part's rows stay in the cache.
    let merge = closed.merge();
    let (plain, marking) = (rule.encoder(merge.start()), rule.encoder(merge.start()).marking(context.is_part));
    let encoders = [context.send_rows.zip(Some(&plain)), context.send_marked_rows.zip(Some(&marking))];
    let (threads, largest) = (if merge.is_ranked() { 1 } else { context.threads }, context.largest);
    let summary = share_parts(merge.parts(), threads, |parts| {
        let mut scratch = MergeScratch::default();
        let mut summary = ExportSummary::keeping(largest);
        for part in parts {
            let rows = merge.part(part, &mut scratch);
            summary.add(&rows);
            for (send, encoder) in encoders.iter().flatten() {
                encoder.encode(&rows).into_iter().for_each(send);
            }
        }
        summary
    });
    ExportedInterval { rows: summary.rows, remainders: summary.remainders, largest: plain.encode_largest(summary) }
}

/// Runs `work` on up to `threads` threads, which between them get each number below `parts` once.
fn share_parts(
    parts: usize,
    threads: usize,
    work: impl Fn(&mut dyn Iterator<Item = usize>) -> ExportSummary + Sync,
) -> ExportSummary {
    /// Fewer parts than this are not worth starting a thread for.
    const MIN_PARTS_PER_THREAD: usize = 4;
    let next = AtomicUsize::new(0);
    let work = || work(&mut std::iter::from_fn(|| Some(next.fetch_add(1, Relaxed)).filter(|&part| part < parts)));
    std::thread::scope(|scope| {
        // A thread that cannot be started leaves its share to the others.
        let spawn = |_| std::thread::Builder::new().name("merger".to_owned()).spawn_scoped(scope, work).ok();
        let helpers: Vec<_> = (1..threads.min(parts / MIN_PARTS_PER_THREAD)).filter_map(spawn).collect();
        let mut summary = work();
        for helper in helpers {
            summary.absorb(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        summary
    })
}

/// Groups the shards' tables: rule by rule, earliest interval first.
pub fn by_interval<T: AsRef<IntervalTables>>(all: Vec<T>) -> BTreeMap<IntervalId, Vec<T>> {
    let mut intervals = BTreeMap::<_, Vec<_>>::new();
    for tables in all {
        intervals.entry(tables.as_ref().id()).or_default().push(tables);
    }
    intervals
}

pub fn warn_of_early_rows(rule: &str, rows: u64) {
    static THROTTLE: Throttle = Throttle::new();
    if THROTTLE.admits(wall_clock()) {
        tracing::warn!(
            "rule {rule}: the memory budget is full, so {rows} partial rows left early; \
             their sums stay exact, but distinct counts, means and the like hold for each part alone; \
             a larger workers.memory (or --memory, or ulimit) avoids this"
        );
    }
}

pub fn warn_of_unremembered_keys(rule: &str, keys: u64) {
    static THROTTLE: Throttle = Throttle::new();
    if THROTTLE.admits(wall_clock()) {
        tracing::warn!(
            "rule {rule}: zero_rows has no room for {keys} new keys, so they get no rows of zeros; \
             raise its `keys`, or shorten its `for`"
        );
    }
}
