//! What all shards remember of single flows: running totals, the point that saw a flow first, and its other views.
//!
//! Only these features take a lock for each record.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_config::Limits;

use super::correlate::Stretches;
use super::striped_cache::FlowCache;
use crate::varint::{put_all, take};

pub struct FlowCaches {
    /// How many flows each cache of totals holds.
    pub(super) tracked_flows: usize,
    pub(super) totals: FlowCache<RunningTotals>,
    /// The totals of inputs that are read again after a crash. They are not saved, as those flows must count again.
    pub(super) replayed_totals: FlowCache<RunningTotals>,
    pub(super) observations: FlowCache<Observation>,
    pub(super) stretches: Arc<Stretches>,
}

impl FlowCaches {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            tracked_flows: limits.tracked_flows,
            totals: FlowCache::default(),
            replayed_totals: FlowCache::default(),
            observations: FlowCache::default(),
            stretches: Arc::default(),
        })
    }

    /// Writes the running totals as blocks of LEB128 numbers. The format's version is that of the enclosing file.
    pub fn save_totals(&self, emit: &mut dyn FnMut(&[u8])) {
        write_totals(emit, |put| {
            self.totals.for_each(|flow, counted| {
                if !counted.has_ended {
                    put(flow, counted);
                }
            });
        });
    }

    /// Writes the totals that have changed since the last call. Until the first call, no changes are noted.
    pub fn save_changed_totals(&self, emit: &mut dyn FnMut(&[u8])) {
        write_totals(emit, |put| {
            // An ended flow must undo what was saved of it before.
            self.totals
                .take_changes(|flow, counted| put(flow, if counted.has_ended { Default::default() } else { counted }));
        });
    }

    /// Reads one block of [`Self::save_totals`]. Returns `None` if the block is damaged.
    pub fn restore_totals(&self, mut block: &[u8]) -> Option<()> {
        let rest = &mut block;
        while !rest.is_empty() {
            let flow = [take(rest)?, take(rest)?];
            let counted = RunningTotals { totals: [take(rest)?, take(rest)?], until: take(rest)?, has_ended: false };
            self.totals.is_restored.store(true, Relaxed);
            self.totals.update(flow, self.tracked_flows, |_| counted);
        }
        Some(())
    }
}

fn write_totals(emit: &mut dyn FnMut(&[u8]), list: impl FnOnce(&mut dyn FnMut([u64; 2], RunningTotals))) {
    const BLOCK_BYTES: usize = 1 << 16;
    let mut block = Vec::new();
    list(&mut |flow, counted| {
        put_all(&mut block, &[flow[0], flow[1], counted.totals[0], counted.totals[1], counted.until]);
        if block.len() > BLOCK_BYTES {
            emit(&std::mem::take(&mut block));
        }
    });
    if !block.is_empty() {
        emit(&block);
    }
}

/// How much of a flow that comes as running totals has been counted.
#[derive(Clone, Copy, Default)]
pub(super) struct RunningTotals {
    /// Octets and packets.
    pub(super) totals: [u64; 2],
    /// The end of the latest record that has been counted.
    pub(super) until: u64,
    /// Whether a firewall has reported the teardown. Such a flow is kept only for records that come out of order.
    pub(super) has_ended: bool,
}

/// The observation point that a flow is counted at, and the times that it has reported.
#[derive(Clone, Copy)]
pub(super) struct Observation {
    pub(super) point: u64,
    /// The id of the file or partition, for an observation point without an address.
    pub(super) stream: u64,
    pub(super) start: u64,
    pub(super) end: u64,
}
