//! Finds the stretch that a view belongs to. A flow has several if its keys are used again after a pause.

use std::sync::atomic::AtomicUsize;

use super::plan::CorrelationPlan;
use super::process::FlowView;
use super::stretch::{SharedStretch, Stretch};
use crate::normalize::striped_cache::FlowCache;

/// How many stretches of one flow are remembered beside its latest.
const MOST_EARLIER: usize = 4;

/// What all shards share. It outlives a reload, so that a view which comes after one is still known as a second view.
#[derive(Default)]
pub(in crate::normalize) struct Stretches {
    latest: FlowCache<LatestStretch>,
    /// This is a cache of its own, as most flows have no earlier stretch. It is locked only while `latest` is.
    earlier: FlowCache<Vec<SharedStretch>>,
    /// The memory of the records that wait in all shards.
    pub(super) waiting_bytes: AtomicUsize,
}

#[derive(Clone)]
struct LatestStretch {
    stretch: SharedStretch,
    has_earlier: bool,
}

impl Stretches {
    /// Calls `admit` with the stretch that is nearest to a view, or with a new one if none is within the window.
    /// Returns how many flows were forgotten to make room.
    pub(super) fn with_stretch(
        &self,
        key: [u64; 2],
        view: FlowView,
        plan: &CorrelationPlan,
        admit: impl FnOnce(&SharedStretch),
    ) -> usize {
        let earlier_memory = plan.half_memory / 4;
        let latest_bytes = FlowCache::<LatestStretch>::ENTRY_BYTES + plan.stretch_bytes();
        let earlier_bytes = FlowCache::<Vec<SharedStretch>>::ENTRY_BYTES
            + MOST_EARLIER * (size_of::<SharedStretch>() + plan.stretch_bytes());
        let gap = |stretch: &SharedStretch| stretch.lock().counting.gap_to(view);
        let mut forgotten_earlier = 0;
        let forgotten =
            self.latest.update(key, ((plan.half_memory - earlier_memory) / latest_bytes).max(1), |latest| {
                let mut latest =
                    latest.unwrap_or_else(|| LatestStretch { stretch: Stretch::new(view), has_earlier: false });
                let is_before = latest.stretch.lock().counting.begins_after(view);
                if gap(&latest.stretch) <= plan.window && !(is_before && latest.has_earlier) {
                    admit(&latest.stretch);
                    return latest;
                }
                forgotten_earlier = self.earlier.update(key, (earlier_memory / earlier_bytes).max(1), |earlier| {
                    let mut earlier = earlier.unwrap_or_default();
                    let nearest = earlier.iter().chain([&latest.stretch]).min_by_key(|stretch| gap(stretch));
                    if let Some(near) = nearest.filter(|stretch| gap(stretch) <= plan.window) {
                        admit(near);
                        return earlier;
                    }
                    let new = Stretch::new(view);
                    admit(&new);
                    earlier.drain(..usize::from(earlier.len() == MOST_EARLIER));
                    earlier.push(if is_before { new } else { std::mem::replace(&mut latest.stretch, new) });
                    earlier
                });
                LatestStretch { has_earlier: true, ..latest }
            });
        forgotten + forgotten_earlier
    }
}
