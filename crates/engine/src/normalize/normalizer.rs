//! Walks through data sets, and fills a batch with their flows.

use std::sync::Arc;

use flowfold_sys::vectorised;

use super::chunk::{RecordChunk, RecordOffsets};
use super::correlate::CorrelationQueue;
use super::flow_cache::FlowCaches;
use super::input::LoadInput;
use super::load::Loader;
use super::originals::OriginalRecords;
use super::plan::LoadPlan;
use super::plan_cache::PlanCache;
use super::settings::NormalizeSettings;
use crate::Counters;
use crate::batch::{BATCH, Batch, Selection};
use crate::decode::{DataSet, DataSets};

const NEARLY_FULL: usize = BATCH * 7 / 8;

/// How far some [`DataSets`] have been loaded.
#[derive(Default)]
pub(crate) struct SetPosition {
    burst: usize,
    set: usize,
    /// How many records of that set have been loaded, and how many octets they took.
    records: usize,
    octets: usize,
}

impl SetPosition {
    #[inline(always)]
    fn advance(&mut self, records: usize, octets: usize, records_in_set: usize) {
        self.records += records;
        self.octets += octets;
        if self.records == records_in_set {
            *self = Self { burst: self.burst, set: self.set + 1, records: 0, octets: 0 };
        }
    }
}

pub(crate) struct Normalizer {
    settings: Arc<NormalizeSettings>,
    flow_caches: Arc<FlowCaches>,
    counters: Arc<Counters>,
    plans: PlanCache,
    offsets: RecordOffsets,
    loader: Loader,
    correlation: Option<CorrelationQueue>,
    /// This stays empty unless a rule passes flows through.
    pub(crate) originals: OriginalRecords,
    /// Blocks of another mediator's rows that came among the flows, for the caller to take.
    pub(crate) partial_aggregates: Vec<Vec<u8>>,
    /// The time in Unix milliseconds, which only limits how often a warning is logged.
    now: u64,
}

impl Normalizer {
    pub(crate) fn new(
        settings: &Arc<NormalizeSettings>,
        flow_caches: &Arc<FlowCaches>,
        counters: &Arc<Counters>,
    ) -> Self {
        Self {
            settings: settings.clone(),
            flow_caches: flow_caches.clone(),
            counters: counters.clone(),
            plans: PlanCache::default(),
            offsets: RecordOffsets::default(),
            loader: Loader::new(settings.steps.scale_sampling),
            correlation: settings
                .correlation
                .as_ref()
                .map(|plan| CorrelationQueue::new(plan, &flow_caches.stretches, counters)),
            originals: OriginalRecords::default(),
            partial_aggregates: Vec::new(),
            now: 0,
        }
    }

    /// Whether the result depends on the order in which this set and others like it are normalised.
    pub(crate) fn needs_order(&mut self, set: &DataSet<'_>) -> bool {
        self.settings.compares_flows()
            || !self.settings.increases.is_empty()
            || self.plans.get(set, &self.settings).has_totals
    }

    /// Adds the flows from `position` on to the batch, and returns the batch's flows once it is full. When the sets run
    /// out before that, the batch waits for further sets, unless these are the last.
    pub(crate) fn normalize(
        &mut self,
        sets: &DataSets<'_>,
        position: &mut SetPosition,
        are_last: bool,
        batch: &mut Batch,
    ) -> Option<Selection> {
        while !self.correlation.as_mut().is_some_and(|queue| batch.len == 0 && queue.fill(batch)) {
            if batch.len == 0 {
                self.originals.clear();
            }
            let is_full = self.fill(sets, position, batch);
            if !(is_full || are_last && batch.len > 0) {
                return None;
            }
            if let Some(deduplicator) = &self.settings.deduplicator {
                deduplicator.apply(batch, &self.flow_caches.observations, &self.counters);
            }
            for increases in &self.settings.increases {
                increases.apply(batch, &self.flow_caches, &self.counters);
            }
            // With correlation, the flows go into its queue, and the batch is filled from those that have waited.
            let Some(queue) = &mut self.correlation else { break };
            queue.admit(batch, self.now);
        }
        for increases in &self.settings.increases {
            increases.drop_zeros(batch);
        }
        let mut flows = Selection::first(batch.len);
        if batch.any_discarded {
            flows.retain(|row| !batch.discarded[row]);
        }
        Some(flows)
    }

    /// `now` is in Unix milliseconds. Until it is called, correlation goes by when the messages arrived.
    pub(crate) fn set_time(&mut self, now: u64) {
        self.now = now;
        if let Some(queue) = &mut self.correlation {
            queue.set_time(now);
        }
    }

    /// Ends the wait of all flows that wait for other views. The next calls of [`Self::normalize`] give them.
    pub(crate) fn release_waiting(&mut self) {
        if let Some(queue) = &mut self.correlation {
            queue.release_all();
        }
    }

    /// Returns whether it stopped because the batch is full.
    fn fill(&mut self, sets: &DataSets<'_>, position: &mut SetPosition, batch: &mut Batch) -> bool {
        while let Some(burst) = sets.burst(position.burst) {
            position.set = position.set.max(burst.start);
            let first = sets.get(position.burst, burst.start);
            if !first.is_options() && self.load_burst(sets, &first, burst.end, position, batch) {
                return true;
            }
            position.burst += 1;
        }
        false
    }

    /// Loads the sets from `position` up to `end`, which are all like `first`. Returns whether the batch filled up.
    #[inline(always)]
    fn load_burst(
        &mut self,
        sets: &DataSets<'_>,
        first: &DataSet<'_>,
        end: usize,
        position: &mut SetPosition,
        batch: &mut Batch,
    ) -> bool {
        let plan = self.plans.get(first, &self.settings);
        batch.begin_exporter(first.session.origin.address());
        if let Some(queue) = &mut self.correlation {
            queue.begin_set(batch.len, first);
        }
        // Joining sets puts reverse uniflows behind later flows, so it is not done where order matters. Nor is it done
        // for `passthrough`, which would have to copy the whole buffer.
        let may_join = first.template.is_fixed()
            && !(plan.has_totals || self.settings.compares_flows() || self.settings.keeps_originals);
        while position.set < end {
            let room = plan.room_in(batch);
            let (bytes, records) = sets.body(position.set);
            let left = records - position.records;
            if left == 0 {
                position.advance(0, 0, records);
                continue;
            }
            let joins = may_join && position.set + 1 < end && offset_in(sets.buffer(), bytes).is_some();
            // A batch that is nearly full goes as it is, which costs less than loading a set in two parts.
            if room == 0 || (!joins && left > room && batch.len >= NEARLY_FULL) {
                return true;
            }
            let chunk = if joins {
                join_sets(plan, sets, end, position, room, &mut self.offsets)
            } else {
                let chunk =
                    RecordChunk::take(&plan.template, &bytes[position.octets..], left.min(room), &mut self.offsets);
                position.advance(chunk.len, chunk.bytes.len(), records);
                chunk
            };
            if let Some(field) = plan.partial {
                self.partial_aggregates.extend((0..chunk.len).map(|record| chunk.field_bytes(field, record).to_vec()));
                continue;
            }
            let input = LoadInput {
                plan,
                set: first,
                chunk: &chunk,
                flow_caches: &self.flow_caches,
                counters: &self.counters,
                now: self.now,
            };
            vectorised(
                #[inline(always)]
                || self.loader.append(&input, batch),
            );
            if self.settings.keeps_originals {
                self.originals.add(plan, first, &chunk, |record| self.loader.rate(record));
            }
        }
        false
    }
}

/// Where `bytes` start in `buffer`, if they lie within the part of it that 32 bits can address.
#[inline(always)]
fn offset_in(buffer: &[u8], bytes: &[u8]) -> Option<usize> {
    let start = bytes.as_ptr().addr().wrapping_sub(buffer.as_ptr().addr());
    (start.checked_add(bytes.len())? <= buffer.len().min(u32::MAX as usize)).then_some(start)
}

/// Takes up to `room` records of several sets as one chunk, as starting a chunk costs more than loading a set does.
#[inline(always)]
fn join_sets<'a>(
    plan: &'a LoadPlan,
    sets: &'a DataSets<'_>,
    end: usize,
    position: &mut SetPosition,
    room: usize,
    offsets: &'a mut RecordOffsets,
) -> RecordChunk<'a> {
    let length = plan.template.shortest;
    let mut len = 0;
    while position.set < end && len < room {
        let (bytes, records) = sets.body(position.set);
        let Some(start) = offset_in(sets.buffer(), bytes) else { break };
        let count = (records - position.records).min(room - len);
        offsets.place(len..len + count, start + position.octets, length);
        position.advance(count, count * length, records);
        len += count;
    }
    RecordChunk::placed(&plan.template, sets.buffer(), len, offsets)
}
