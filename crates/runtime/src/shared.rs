//! What all threads of the mediator share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use flowfold_config::Limits;
use flowfold_engine::{Budget, Counters, FlowCaches, KnownKeys, SessionTable};
use flowfold_io::Tees;
use flowfold_status::{Checkpoints, Reloads, RuleStatus};
use flowfold_sys::Clock;
use parking_lot::Mutex;

use crate::outputs::Outputs;
use crate::stations::RouteSources;
use crate::stats::Timing;

pub(crate) struct SharedState {
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) sessions: Arc<SessionTable>,
    pub(crate) flows: Arc<FlowCaches>,
    /// The keys that rules with `zero_rows` remember.
    pub(crate) known_keys: KnownKeys,
    pub(crate) budget: Arc<Budget>,
    /// The counters of all threads other than the shards.
    pub(crate) counters: Arc<Counters>,
    /// A shard takes these at its start and at a reload.
    pub(crate) tees: Mutex<Arc<Tees>>,
    pub(crate) routes: Mutex<RouteSources>,
    pub(crate) published: Mutex<PublishedStats>,
    /// This count rises for as long as the merger makes progress.
    pub(crate) merger_heartbeat: AtomicU64,
}

/// What the merger and the supervisor publish.
#[derive(Default)]
pub(crate) struct PublishedStats {
    /// The merger's counts for each rule. A snapshot adds the shards' counts to them.
    pub(crate) rules: Vec<RuleStatus>,
    pub(crate) outputs: Outputs,
    pub(crate) merge: Timing,
    pub(crate) reloads: Reloads,
    pub(crate) checkpoints: Checkpoints,
}

impl SharedState {
    pub(crate) fn new(limits: Limits, budget: Arc<Budget>, clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self {
            clock,
            sessions: SessionTable::new(limits),
            flows: FlowCaches::new(&limits),
            known_keys: KnownKeys::default(),
            budget,
            counters: Arc::default(),
            tees: Mutex::default(),
            routes: Mutex::default(),
            published: Mutex::default(),
            merger_heartbeat: AtomicU64::new(0),
        })
    }
}
