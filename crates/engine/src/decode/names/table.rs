//! All exporters' names, within their limit. They outlive an exporter's sessions, as its rows may still be open.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use flowfold_config::Limits;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::key::NameKey;
use super::known::{KnownNames, StoredName};
use crate::decode::origin::ExporterId;
use crate::decode::quota::Quota;

/// What a name takes besides its text: a node of the tree, its entry, and the allocator's share.
const NAME_BYTES: usize = 192;
/// An exporter that is out of room is searched for outdated names at most this often, in milliseconds.
const SWEEP_PERIOD: u64 = 10_000;

pub(in crate::decode) struct NameTable {
    limits: Limits,
    memory: Arc<AtomicUsize>,
    /// This rises when a name that would be saved changes.
    revision: AtomicU64,
    /// No exporter's own lock may be held while this is taken.
    exporters: Mutex<NamingExporters>,
}

#[derive(Default)]
struct NamingExporters {
    /// Each has the time at which its last session ended, unless it has a session.
    all: HashMap<ExporterId, (Arc<ExporterNames>, Option<u64>)>,
    /// The files and partitions that have ended, oldest first. Their names make way for new ones.
    ended_streams: VecDeque<ExporterId>,
}

pub(in crate::decode) struct ExporterNames {
    id: ExporterId,
    quota: Arc<Quota>,
    known: Mutex<KnownNames>,
    swept_at: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::decode) enum NameChange {
    Unchanged,
    Changed,
    /// There is no room for the name. The one that it was to replace is forgotten.
    Refused,
}

impl ExporterNames {
    pub(in crate::decode) fn snapshot(&self) -> KnownNames {
        self.known.lock().clone()
    }

    fn put(&self, key: NameKey, text: &str, now: u64) -> NameChange {
        let known = &mut *self.known.lock();
        match known.get(&key) {
            Some(same) if *same.text == *text => {
                same.announced.store(now, Relaxed);
                return NameChange::Unchanged;
            }
            Some(_) => known.set(key, None),
            None if text.is_empty() => return NameChange::Unchanged,
            None => {}
        }
        if !text.is_empty() {
            let Some(_lease) = self.quota.lease(NAME_BYTES + text.len()) else { return NameChange::Refused };
            known.set(key, Some(StoredName { text: text.into(), announced: now.into(), _lease }));
        }
        NameChange::Changed
    }

    /// Forgets the names that have not been announced for `lifetime`. Returns whether there were any.
    fn sweep(&self, now: u64, lifetime: u64) -> bool {
        if now.abs_diff(self.swept_at.load(Relaxed)) < SWEEP_PERIOD {
            return false;
        }
        self.swept_at.store(now, Relaxed);
        let known = &mut *self.known.lock();
        let outdated = known.iter().filter(|(_, name)| now.abs_diff(name.announced.load(Relaxed)) > lifetime);
        let outdated: Vec<_> = outdated.map(|(&key, _)| key).collect();
        outdated.iter().for_each(|&key| known.set(key, None));
        !outdated.is_empty()
    }
}

impl NameTable {
    pub(in crate::decode) fn new(limits: Limits) -> Self {
        Self { limits, memory: Arc::default(), revision: AtomicU64::new(0), exporters: Mutex::default() }
    }

    /// The names of an exporter that begins its first session.
    pub(in crate::decode) fn open(&self, id: ExporterId) -> Arc<ExporterNames> {
        self.entry(id, None, |(names, ended)| {
            *ended = None;
            names.clone()
        })
    }

    /// The names of an exporter, which count as ended at `now` if it is new.
    pub(super) fn reopen(&self, id: ExporterId, now: u64) -> Arc<ExporterNames> {
        self.entry(id, Some(now), |(names, _)| names.clone())
    }

    fn entry<T>(
        &self,
        id: ExporterId,
        ended: Option<u64>,
        visit: impl FnOnce(&mut (Arc<ExporterNames>, Option<u64>)) -> T,
    ) -> T {
        visit(self.exporters.lock().all.entry(id).or_insert_with(|| {
            let quota = Quota::new(self.limits.template_memory, &self.memory);
            (Arc::new(ExporterNames { id, quota, known: Mutex::default(), swept_at: AtomicU64::new(0) }), ended)
        }))
    }

    /// Notes that an exporter's last session has ended.
    pub(in crate::decode) fn close(&self, id: ExporterId, now: u64) {
        let exporters = &mut *self.exporters.lock();
        let Some((names, ended)) = exporters.all.get_mut(&id) else { return };
        *ended = Some(now);
        if names.known.lock().len() == 0 {
            exporters.all.remove(&id);
        } else if let ExporterId::Stream(_) = id {
            exporters.ended_streams.push_back(id);
        }
    }

    /// Sets a name, or withdraws it if `text` is empty.
    pub(in crate::decode) fn put(&self, names: &ExporterNames, key: NameKey, text: &str, now: u64) -> NameChange {
        let stamp = names.known.lock().stamp();
        let mut change = names.put(key, text, now);
        while change == NameChange::Refused && (names.sweep(now, self.limits.template_lifetime) || self.evict_stream())
        {
            change = names.put(key, text, now);
        }
        if matches!(names.id, ExporterId::Address(_)) && names.known.lock().stamp() != stamp {
            self.revision.fetch_add(1, Relaxed);
        }
        change
    }

    /// Returns false if no ended stream is left.
    fn evict_stream(&self) -> bool {
        let exporters = &mut *self.exporters.lock();
        let Some(id) = exporters.ended_streams.pop_front() else { return false };
        if exporters.all.get(&id).is_some_and(|(_, ended)| ended.is_some()) {
            exporters.all.remove(&id);
        }
        true
    }

    /// Forgets the names of the exporters that have had no session for as long as templates live.
    pub(in crate::decode) fn expire(&self, now: u64) {
        let NamingExporters { all, ended_streams } = &mut *self.exporters.lock();
        let before = all.len();
        all.retain(|_, (_, ended)| ended.is_none_or(|time| now.abs_diff(time) <= self.limits.template_lifetime));
        ended_streams.retain(|id| all.get(id).is_some_and(|(_, ended)| ended.is_some()));
        self.revision.fetch_add((all.len() < before).into(), Relaxed);
    }

    /// Restarts every timeout from `now`.
    pub(in crate::decode) fn renew(&self, now: u64) {
        for (names, ended) in self.exporters.lock().all.values_mut() {
            *ended = ended.map(|_| now);
            names.known.lock().iter().for_each(|(_, name)| name.announced.store(now, Relaxed));
        }
    }

    pub(in crate::decode) fn revision(&self) -> u64 {
        self.revision.load(Relaxed)
    }

    pub(in crate::decode) fn snapshot(&self, id: ExporterId) -> Option<KnownNames> {
        self.exporters.lock().all.get(&id).map(|(names, _)| names.snapshot())
    }

    pub(super) fn snapshots(&self) -> Vec<(ExporterId, KnownNames)> {
        self.exporters.lock().all.iter().map(|(&id, (names, _))| (id, names.snapshot())).collect()
    }
}
