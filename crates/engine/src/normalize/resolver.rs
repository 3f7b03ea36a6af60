//! Finds each record's times and sampling rate as normalising does, and leaves its counters alone.

use std::sync::Arc;

use flowfold_config::{EngineSettings, Normalize};

use super::chunk::{RecordChunk, RecordOffsets};
use super::flow_cache::FlowCaches;
use super::input::LoadInput;
use super::plan::LoadPlan;
use super::plan_cache::PlanCache;
use super::scaling::Scaling;
use super::settings::NormalizeSettings;
use crate::Counters;
use crate::batch::{BATCH, ColumnSet, Vector};
use crate::decode::{DataSet, Rate};

pub(crate) struct ResolvedRecord<'a> {
    pub(crate) plan: &'a LoadPlan,
    /// These begin with the record.
    pub(crate) bytes: &'a [u8],
    /// The start and end of each of the plan's uniflows.
    pub(crate) times: [[u64; 2]; 2],
    pub(crate) rate: Rate,
}

pub(crate) struct RecordResolver {
    settings: NormalizeSettings,
    /// These stay empty, as no running total is followed.
    flow_caches: Arc<FlowCaches>,
    counters: Arc<Counters>,
    plans: PlanCache,
    offsets: RecordOffsets,
    scaling: Scaling,
    times: Box<[[Vector; 2]; 2]>,
}

impl RecordResolver {
    pub(crate) fn new(settings: &EngineSettings, counters: &Arc<Counters>) -> Self {
        // Whoever reads the records later may take any of these steps.
        let normalize = Normalize { scale_sampling: true, derive_counters: true, split_biflows: true };
        let settings = EngineSettings { normalize, deduplicate: None, correlate: None, ..settings.clone() };
        Self {
            settings: NormalizeSettings::new(&settings, ColumnSet::new(settings.limits.text_length)),
            flow_caches: FlowCaches::new(&settings.limits),
            counters: counters.clone(),
            plans: PlanCache::default(),
            offsets: RecordOffsets::default(),
            scaling: Scaling::new(true),
            times: Box::new([[Vector::ONES, Vector::ONES], [Vector::ONES, Vector::ONES]]),
        }
    }

    /// Whether a set's records are flows, and neither options nor partial aggregates.
    pub(crate) fn has_flows(&self, set: &DataSet<'_>) -> bool {
        !set.is_options() && set.template.find(self.settings.partial_element).is_none()
    }

    /// Calls `visit` with each record of a set of flows, in order.
    pub(crate) fn resolve(&mut self, set: &DataSet<'_>, mut visit: impl FnMut(&ResolvedRecord<'_>)) {
        let Self { settings, flow_caches, counters, plans, offsets, scaling, times } = self;
        let plan = plans.get(set, settings);
        let mut rest = set.bytes;
        for first in (0..set.records).step_by(BATCH) {
            let chunk = RecordChunk::take(&plan.template, rest, BATCH.min(set.records - first), offsets);
            rest = &rest[chunk.bytes.len()..];
            scaling.prepare(&LoadInput { plan, set, chunk: &chunk, flow_caches, counters, now: 0 });
            for (uniflow, [starts, ends]) in plan.uniflows.iter().zip(times.iter_mut()) {
                uniflow.times.load(set, &chunk, false, [&mut *starts, &mut *ends], 0..chunk.len);
                if !plan.has_totals {
                    uniflow.times.keep_to_active_timeout(set, &chunk, &mut starts[..chunk.len], &ends[..chunk.len]);
                }
            }
            for record in 0..chunk.len {
                let times = times.each_ref().map(|[starts, ends]| [starts[record], ends[record]]);
                visit(&ResolvedRecord {
                    plan,
                    bytes: &chunk.bytes[chunk.start(record)..],
                    times,
                    rate: scaling.rate(record),
                });
            }
        }
    }
}
