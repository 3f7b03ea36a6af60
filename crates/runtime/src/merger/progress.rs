//! How far each rule with `zero_rows` or `metrics` has come in closing its intervals.

use std::collections::BTreeMap;
use std::time::Instant;

use flowfold_engine::{IntervalTables, RuleId};

pub(super) struct RuleProgress {
    /// All intervals before this time have closed. Where none is imposed, it is the time of the next flush.
    pub(super) closed_until: u64,
    /// Whether the rule's rows may come from other mediators, for which an interval waits a second `lateness`.
    pub(super) waits_for_edges: bool,
    /// The intervals from here to `closed_until` have closed without rows.
    pub(super) idle_from: u64,
}

#[derive(Default)]
pub(super) struct ProgressTracker {
    pub(super) rules: BTreeMap<RuleId, RuleProgress>,
    pub(super) last_step: Option<Instant>,
    /// This is set at a stop that exports all, after which no later run could tell which keys an interval had.
    pub(super) closes_all_ended: bool,
}

/// What the first export of an interval that has run its time needs, beyond what a late or early one does.
pub(super) struct OnTimeClose {
    pub(super) zero_rows: Option<IntervalTables>,
}
