//! Everything that is counted: what came in, what was lost and why, and what was unusual.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowfold_sys::Throttle;
use flowfold_wire::Malformed;
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CountGroup {
    Input,
    /// Every datagram ends in [`Count::Messages`] or in exactly one count of this group.
    LostDatagram,
    LostSet,
    Event,
}

macro_rules! counts {
    ($($group:ident { $($count:ident $name:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Count { $($($count,)*)* }

        impl Count {
            pub const ALL: &[Self] = &[$($(Self::$count,)*)*];

            pub fn name(self) -> &'static str {
                match self { $($(Self::$count => $name,)*)* }
            }

            pub fn group(self) -> CountGroup {
                match self { $($(Self::$count => CountGroup::$group,)*)* }
            }
        }
    };
}

counts! {
    Input {
        Messages "messages",
        FlowRecords "flow_records",
        OptionsRecords "options_records",
    }
    LostDatagram {
        TooShort "too_short",
        UnknownVersion "unknown_version",
        BadLength "bad_length",
        BadSet "bad_set",
        BadSflowHeader "bad_sflow_header",
        BadSample "bad_sample",
        NotAllowed "not_allowed",
        SessionLimit "session_limit",
    }
    LostSet {
        NoTemplate "no_template",
        WaitingLimit "waiting_limit",
        CutRecord "cut_record",
        ReservedSet "reserved_set",
        UnknownPartial "unknown_partial",
        BadPartial "bad_partial",
    }
    Event {
        Unmatched "unmatched_flows",
        NoSamplingRate "flows_without_sampling_rate",
        Duplicates "duplicate_flows",
        JoinedFlows "joined_flows",
        UnpartneredFlows "unpartnered_flows",
        MergedViews "merged_views",
        LateViews "late_views",
        EarlyFlows "flows_released_early",
        RepeatedDatagrams "repeated_datagrams",
        ZeroRecords "zero_records",
        WrappedTotals "wrapped_totals",
        Overlong "overlong_flows",
        BookedAtArrival "flows_booked_at_arrival",
        Saturated "saturated_sums",
        UnfitValues "unfit_values",
        CutText "cut_texts",
        ForgottenFlows "forgotten_flows",
        PartialRows "partial_rows",
        InvalidTemplates "invalid_templates",
        RefusedTemplates "refused_templates",
        ExpiredTemplates "expired_templates",
        RefusedOptions "refused_options",
        RefusedNames "refused_names",
        BorrowedNames "borrowed_names",
        UnnamedRows "unnamed_rows",
        EvictedSessions "evicted_sessions",
        TrailingOctets "trailing_octets",
        SflowCounterSamples "sflow_counter_samples",
        SflowDropNotices "sflow_drop_notices",
        SflowOtherSamples "sflow_other_samples",
        SflowUnknownRecords "sflow_unknown_records",
        SflowBadRecords "sflow_bad_records",
        HandOffs "hand_offs",
        DroppedByRemovedOutputs "rows_dropped_by_removed_outputs",
        DroppedByRemovedTees "datagrams_dropped_by_removed_tees",
    }
}

impl From<Malformed> for Count {
    fn from(fault: Malformed) -> Self {
        match fault {
            Malformed::TooShort => Self::TooShort,
            Malformed::UnknownVersion => Self::UnknownVersion,
            Malformed::BadLength => Self::BadLength,
            Malformed::BadSet => Self::BadSet,
            Malformed::BadSflowHeader => Self::BadSflowHeader,
            Malformed::BadSample => Self::BadSample,
        }
    }
}

/// Each thread on the record path has its own counters, which any thread may read. They are aligned so that two
/// threads' counters share no cache line.
#[derive(Debug)]
#[repr(align(128))]
pub struct Counters([AtomicU64; Count::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }
}

impl Counters {
    #[inline]
    pub fn add(&self, count: Count, amount: usize) {
        if amount > 0 {
            self.0[count as usize].fetch_add(amount as u64, Relaxed);
        }
    }

    /// [`Self::add`] without the cost of an atomic addition, for counts that one thread alone makes.
    #[inline]
    pub(crate) fn add_unshared(&self, count: Count, amount: usize) {
        self.0[count as usize].store(self.get(count) + amount as u64, Relaxed);
    }

    #[inline]
    pub fn get(&self, count: Count) -> u64 {
        self.0[count as usize].load(Relaxed)
    }

    /// Adds to the count, and logs the message unless this cause has been logged too often.
    #[cold]
    pub(crate) fn warn(&self, count: Count, amount: usize, now: u64, message: impl Display) {
        static THROTTLES: [Throttle; Count::ALL.len()] = [const { Throttle::new() }; _];
        self.add(count, amount);
        if amount > 0 && THROTTLES[count as usize].admits(now) {
            tracing::warn!(counted_as = count.name(), "{message}");
        }
    }
}

/// One shard's counters and gauges for one rule.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct RuleCounters {
    pub flows: AtomicU64,
    pub late_flows: AtomicU64,
    pub dropped_late_flows: AtomicU64,
    pub open_rows: AtomicU64,
    pub memory: AtomicU64,
    without_key: Mutex<BTreeMap<String, Arc<AtomicU64>>>,
}

impl RuleCounters {
    /// The count of the flows that lack the key of this name.
    pub(crate) fn without_key(&self, key: &str) -> Arc<AtomicU64> {
        self.without_key.lock().entry(key.to_owned()).or_default().clone()
    }

    /// For each key that the rule has or has had, how many flows were left out for lack of it.
    pub fn flows_without_key(&self) -> Vec<(String, u64)> {
        self.without_key.lock().iter().map(|(key, flows)| (key.clone(), flows.load(Relaxed))).collect()
    }
}
