//! Tells the records of one metering process from those of another.

/// Who has made a record, and the time that it covers.
#[derive(Clone, Copy)]
pub(super) struct FlowView {
    /// A hash of the observation point and the `meteringProcessId`.
    pub(super) point: u64,
    /// A hash of the template, and of the file or partition where there is no address.
    pub(super) form: u64,
    pub(super) start: u64,
    pub(super) end: u64,
}

/// A metering process, as far as its records of one flow have shown it.
#[derive(Clone, Copy)]
pub(super) struct MeteringProcess {
    /// The latest record, with the times of all.
    seen: FlowView,
    /// The latest forms of the same point that have proved to be other processes. Zero is none.
    rivals: [u32; 4],
}

impl MeteringProcess {
    pub(super) fn new(first: FlowView) -> Self {
        Self { seen: first, rivals: [0; _] }
    }

    /// The time between a view and the records so far, which is zero if they touch or overlap.
    pub(super) fn gap_to(&self, view: FlowView) -> u64 {
        view.start.saturating_sub(self.seen.end).max(self.seen.start.saturating_sub(view.end))
    }

    pub(super) fn begins_after(&self, view: FlowView) -> bool {
        view.start < self.seen.start && view.end <= self.seen.start
    }

    pub(super) fn has_form_of(&self, view: FlowView) -> bool {
        (view.point, view.form) == (self.seen.point, self.seen.form)
    }

    /// Adds a record if it is of this process, and returns whether it is. One process may change its template or its
    /// file, but never reports the same time twice.
    pub(super) fn goes_on_with(&mut self, view: FlowView) -> bool {
        let seen = self.seen;
        if view.point != seen.point {
            return false;
        }
        if view.form != seen.form {
            let rival = view.form as u32 | 1;
            if self.rivals.contains(&rival) {
                return false;
            }
            let is_instant_within = view.start == view.end && (seen.start..=seen.end).contains(&view.start);
            if is_instant_within || (view.start < seen.end && seen.start < view.end) {
                self.rivals.rotate_right(1);
                self.rivals[0] = rival;
                return false;
            }
        }
        self.seen = FlowView { start: view.start.min(seen.start), end: view.end.max(seen.end), ..view };
        true
    }
}
