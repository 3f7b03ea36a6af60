//! What each step of loading is given.

use super::chunk::RecordChunk;
use super::flow_cache::{FlowCaches, RunningTotals};
use super::plan::LoadPlan;
use super::striped_cache::FlowCache;
use crate::Counters;
use crate::decode::DataSet;

/// The records being loaded, and what they came with.
pub(super) struct LoadInput<'a> {
    pub(super) plan: &'a LoadPlan,
    /// The first of the sets that the records are from. The others differ only in their records.
    pub(super) set: &'a DataSet<'a>,
    pub(super) chunk: &'a RecordChunk<'a>,
    pub(super) flow_caches: &'a FlowCaches,
    pub(super) counters: &'a Counters,
    pub(super) now: u64,
}

impl LoadInput<'_> {
    pub(super) fn totals_cache(&self) -> &FlowCache<RunningTotals> {
        let caches = self.flow_caches;
        if self.set.session.origin.address().is_some() { &caches.totals } else { &caches.replayed_totals }
    }
}
