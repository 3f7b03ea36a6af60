//! A stretch: the time for which the records of one flow follow each other, and what its views have in common.

use std::sync::Arc;

use parking_lot::Mutex;

use super::fields::{GivenFields, SharedFields};
use super::process::{FlowView, MeteringProcess};

pub(super) type SharedStretch = Arc<Mutex<Stretch>>;

pub(super) struct Stretch {
    /// The process whose records count.
    pub(super) counting: MeteringProcess,
    has_octets: bool,
    /// Whether a process with octets has taken the place of one without.
    is_taken_over: bool,
    has_partner: bool,
    /// How many of its records wait.
    waiting: u32,
    given: Option<GivenFields>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ViewRole {
    Counts,
    /// It has no octets, and counts only if no view with octets comes while it waits.
    CountsIfAlone,
    /// It only gives its fields. It is late if no record waits that could take them.
    Gives {
        is_late: bool,
    },
}

/// What has become of a record that waited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ViewOutcome {
    Joined,
    Unpartnered,
    Replaced,
}

impl Stretch {
    pub(super) fn new(first: FlowView) -> SharedStretch {
        let counting = MeteringProcess::new(first);
        let stretch =
            Self { counting, has_octets: false, is_taken_over: false, has_partner: false, waiting: 0, given: None };
        Arc::new(Mutex::new(stretch))
    }

    /// Decides whether a record counts, and keeps its fields unless it surely does.
    pub(super) fn admit(&mut self, view: FlowView, has_octets: bool, row: &[u64], fields: &SharedFields) -> ViewRole {
        // Another template continues a process only if it counts octets as that does.
        let may_go_on = has_octets == self.has_octets || self.counting.has_form_of(view);
        let goes_on = may_go_on && self.counting.goes_on_with(view);
        let takes_over = !goes_on && has_octets && !self.has_octets;
        if takes_over {
            (self.counting, self.is_taken_over) = (MeteringProcess::new(view), true);
        }
        self.has_partner |= !goes_on;
        self.has_octets |= has_octets;
        let role = match (goes_on || takes_over, self.has_octets) {
            (true, true) => ViewRole::Counts,
            (true, false) => ViewRole::CountsIfAlone,
            (false, _) => ViewRole::Gives { is_late: self.waiting == 0 },
        };
        if role != ViewRole::Counts {
            fields.give(view, row, &mut self.given);
        }
        self.waiting += u32::from(goes_on || takes_over);
        role
    }

    /// Ends a record's wait, and gives it the fields that it lacks.
    pub(super) fn release(&mut self, role: ViewRole, row: &mut [u64], fields: &SharedFields) -> ViewOutcome {
        self.waiting -= 1;
        let has_given = role == ViewRole::CountsIfAlone;
        if has_given && self.is_taken_over {
            return ViewOutcome::Replaced;
        }
        if let Some(given) = &mut self.given {
            fields.take(given, row, has_given);
        }
        if self.has_partner { ViewOutcome::Joined } else { ViewOutcome::Unpartnered }
    }
}
