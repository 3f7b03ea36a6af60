//! What is known of one exporter, across its sessions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use parking_lot::Mutex;

use super::announce::{Announced, Announcement, AnnouncementTable};
use super::guesses::{ExporterNotes, Guess};
use super::names::ExporterNames;
use super::origin::ExporterId;
use super::quota::Quota;

pub(super) struct Exporter {
    /// This rises when the announcements change.
    pub(super) revision: AtomicU64,
    announcements: Mutex<AnnouncementTable>,
    /// This rises when the names change.
    pub(super) names_revision: AtomicU64,
    pub(super) names: Arc<ExporterNames>,
    pub(super) notes: Arc<ExporterNotes>,
    /// Whether flows have gone unscaled since the exporter last announced a rate.
    pub(super) has_unscaled_flows: AtomicBool,
    /// The exporter's share of `limits.template_memory`.
    pub(super) templates: Arc<Quota>,
    /// Its share of as much again, for the indexes of its announcements.
    pub(super) indexes: Arc<Quota>,
    /// The exporter's share of `limits.waiting_memory`.
    pub(super) waiting: Arc<Quota>,
}

impl Exporter {
    pub(super) fn new(
        id: ExporterId,
        names: Arc<ExporterNames>,
        templates: Arc<Quota>,
        indexes: Arc<Quota>,
        waiting: Arc<Quota>,
    ) -> Self {
        Self {
            revision: AtomicU64::new(0),
            announcements: Mutex::default(),
            names_revision: AtomicU64::new(0),
            names,
            notes: Arc::new(ExporterNotes::new(id)),
            has_unscaled_flows: AtomicBool::new(false),
            templates,
            indexes,
            waiting,
        }
    }

    /// Lends the announcements, and lets the shards know of any change.
    pub(super) fn with_announcements<T>(&self, visit: impl FnOnce(&mut AnnouncementTable) -> T) -> T {
        let table = &mut *self.announcements.lock();
        let before = table.changes();
        let result = visit(table);
        if table.changes() != before {
            self.revision.store(table.changes(), Release);
        }
        result
    }

    /// Returns false if there is no room for another announcement.
    pub(super) fn announce(&self, announcement: Announcement, arrived: u64, exported: u64) -> bool {
        if announcement.value.scales() && self.has_unscaled_flows.swap(false, Relaxed) {
            self.notes.guess(Guess::MissedRate, 1);
        }
        self.with_announcements(|table| table.put(announcement, arrived, exported, &self.templates))
    }

    /// Ends the sampling rates whose last arrival `is_old`.
    pub(super) fn expire_rates(&self, is_old: impl Fn(u64) -> bool) {
        let expired = self.with_announcements(|table| table.expire(is_old));
        if expired > 0 {
            self.notes.guess(Guess::ExpiredRate, expired);
            self.notes.set_rate(0.0);
        }
    }

    /// The N of "1 in N" that flows were last scaled by, or else that was last announced.
    pub(super) fn sampling_rate(&self) -> Option<f64> {
        let rate_of = |(announcement, ..): (&Announcement, u64, u64)| match announcement.value {
            Announced::Rate(rate) => Some(rate.as_float()),
            _ => None,
        };
        self.notes.rate().or_else(|| self.with_announcements(|table| table.iter().rev().find_map(rate_of)))
    }

    /// The export time of the latest announcement of this boot time.
    pub(super) fn last_announced_boot(&self, boot_time: u64) -> u64 {
        self.with_announcements(|table| {
            let same = table.iter().filter(|(announcement, ..)| announcement.value == Announced::BootTime(boot_time));
            same.map(|(.., exported)| exported).max().unwrap_or(0)
        })
    }
}
