//! The session table: all exporters and sessions, within their limits.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::*};

use flowfold_config::Limits;
use flowfold_wire::Version;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::exporter::Exporter;
use super::names::{KnownNames, NameTable};
use super::origin::{ExporterId, Origin, SessionKey};
use super::quota::Quota;
use super::session::Session;
use crate::{Count, Counters};

/// The process has one session table. A shard comes to it only for a session that it has no cache of.
pub struct SessionTable {
    pub(crate) limits: Limits,
    maps: Mutex<SessionMaps>,
    pub(super) names: Arc<NameTable>,
    template_memory: Arc<AtomicUsize>,
    index_memory: Arc<AtomicUsize>,
    waiting_memory: Arc<AtomicUsize>,
    /// This rises when a session is removed, so that shards drop their caches of it.
    pub(super) removals: AtomicU64,
}

#[derive(Default)]
struct SessionMaps {
    sessions: HashMap<SessionKey, Arc<Session>>,
    exporters: HashMap<ExporterId, ExporterEntry>,
    /// How many sessions of sFlow agents each sender has. It could name any number of agents.
    agent_sessions: HashMap<IpAddr, usize>,
    /// The latest sessions, oldest first. Those that have yet to deliver a record make way when the table is full.
    recent: VecDeque<SessionKey>,
}

struct ExporterEntry {
    exporter: Arc<Exporter>,
    sessions: usize,
    /// What the exporter's ended sessions had counted, so that its counters never fall.
    ended: ExporterReport,
}

#[derive(Clone, Debug, Default)]
pub struct ExporterReport {
    /// This is `None` for a file or a Kafka partition.
    pub address: Option<IpAddr>,
    pub versions: Vec<Version>,
    pub sessions: usize,
    pub templates: usize,
    pub messages: u64,
    pub records: u64,
    /// How many records were missed or, in NetFlow v9 and sFlow, how many messages.
    pub sequence_gaps: u64,
    /// How many samples an sFlow agent says that it has dropped.
    pub agent_drops: u64,
    /// How many messages came after one with a higher number.
    pub reordered_messages: u64,
    pub sampling_rate: Option<f64>,
    /// What had to be guessed, by name, and how often.
    pub guesses: Vec<(&'static str, u64)>,
    /// The exporter's clock minus the mediator's, in milliseconds.
    pub clock_skew: i64,
    pub last_seen: u64,
}

impl ExporterReport {
    fn add_counts(&mut self, session: &Session) {
        let activity = session.activity.lock();
        self.messages += activity.messages;
        self.records += activity.records;
        self.sequence_gaps += activity.sequence.lost();
        self.agent_drops += activity.agent_drops.total;
        self.reordered_messages += activity.sequence.reordered;
    }
}

impl SessionTable {
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            limits,
            maps: Mutex::default(),
            names: Arc::new(NameTable::new(limits)),
            template_memory: Arc::default(),
            index_memory: Arc::default(),
            waiting_memory: Arc::default(),
            removals: AtomicU64::new(0),
        })
    }

    /// Finds or makes a session. Returns `None` if a limit forbids another.
    pub(super) fn session(&self, key: SessionKey, now: u64, counters: &Counters) -> Option<Arc<Session>> {
        let maps = &mut *self.maps.lock();
        if let Some(session) = maps.sessions.get(&key) {
            session.is_stale.store(false, Relaxed);
            return Some(session.clone());
        }
        let exporter_id = key.origin.exporter_id();
        // A file or a Kafka partition may hold the domains of any number of exporters.
        let held = key.origin.address().and(maps.exporters.get(&exporter_id)).map_or(0, |entry| entry.sessions);
        let sender = if let Origin::Agent { sender, .. } = key.origin { Some(sender) } else { None };
        let of_sender = sender.and_then(|sender| maps.agent_sessions.get(&sender).copied()).unwrap_or(0);
        if held.max(of_sender) >= self.limits.sessions_per_exporter {
            return None;
        }
        while maps.sessions.len() >= self.limits.sessions {
            let oldest = maps.recent.pop_front()?;
            if maps.sessions.get(&oldest).is_some_and(|session| session.activity.lock().records == 0) {
                self.remove(maps, &oldest, now, counters);
                counters.add(Count::EvictedSessions, 1);
            }
        }
        let entry = maps.exporters.entry(exporter_id).or_insert_with(|| {
            let templates = Quota::new(self.limits.template_memory, &self.template_memory);
            let indexes = Quota::new(self.limits.template_memory, &self.index_memory);
            let waiting = Quota::new(self.limits.waiting_memory, &self.waiting_memory);
            ExporterEntry {
                exporter: Arc::new(Exporter::new(
                    exporter_id,
                    self.names.open(exporter_id),
                    templates,
                    indexes,
                    waiting,
                )),
                sessions: 0,
                ended: Default::default(),
            }
        });
        entry.sessions += 1;
        if let Some(sender) = sender {
            *maps.agent_sessions.entry(sender).or_default() += 1;
        }
        let session = Arc::new(Session::new(key, entry.exporter.clone(), now));
        maps.sessions.insert(key, session.clone());
        if maps.recent.len() >= self.limits.sessions {
            maps.recent.pop_front();
        }
        maps.recent.push_back(key);
        Some(session)
    }

    fn remove(&self, maps: &mut SessionMaps, key: &SessionKey, now: u64, counters: &Counters) {
        let Some(session) = maps.sessions.remove(key) else { return };
        session.is_stale.store(true, Relaxed);
        session.revision.fetch_add(1, Release);
        self.removals.fetch_add(1, Release);
        let state = std::mem::take(&mut *session.state.lock());
        report_expired(&session, state.waiting.len(), now, counters);
        if let Origin::Agent { sender, .. } = key.origin
            && let Entry::Occupied(mut sessions) = maps.agent_sessions.entry(sender)
        {
            *sessions.get_mut() -= 1;
            if *sessions.get() == 0 {
                sessions.remove();
            }
        }
        let exporter_id = key.origin.exporter_id();
        if let Some(entry) = maps.exporters.get_mut(&exporter_id) {
            session.activity.lock().sequence.settle(true);
            entry.ended.add_counts(&session);
            entry.exporter.with_announcements(|table| table.end_session(*key, now));
            entry.sessions -= 1;
            if entry.sessions == 0 {
                maps.exporters.remove(&exporter_id);
                self.names.close(exporter_id, now);
            }
        }
    }

    pub(super) fn end_sessions(&self, origin: Origin, now: u64, counters: &Counters) {
        let maps = &mut *self.maps.lock();
        let keys: Vec<_> = maps.sessions.keys().filter(|key| key.origin == origin).copied().collect();
        for key in &keys {
            self.remove(maps, key, now, counters);
        }
    }

    pub(super) fn sessions(&self) -> Vec<Arc<Session>> {
        self.maps.lock().sessions.values().cloned().collect()
    }

    fn all_exporters(&self) -> Vec<Arc<Exporter>> {
        self.maps.lock().exporters.values().map(|entry| entry.exporter.clone()).collect()
    }

    /// Drops the waiting data, rates, names, UDP templates and silent UDP sessions that are too old. Call it about once a second.
    pub fn expire(&self, now: u64, counters: &Counters) {
        // A time ahead of `now` means that the clock has stepped back. Such an entry must expire too.
        let is_older = |time: u64, limit: u64| now.abs_diff(time) > limit;
        let lifetime = self.limits.template_lifetime;
        self.names.expire(now);
        for exporter in self.all_exporters() {
            exporter.expire_rates(|time| is_older(time, lifetime));
        }
        for session in self.sessions() {
            session.activity.lock().sequence.settle(false);
            let mut state = session.state.lock();
            let waited = state.waiting.len();
            state.waiting.retain(|set| !is_older(set.arrival, self.limits.waiting_time));
            report_expired(&session, waited - state.waiting.len(), now, counters);
            if session.key.origin.is_udp() {
                let stale = state.refreshed.iter().filter(|(_, (time, _))| is_older(*time, lifetime));
                for id in stale.map(|(&id, _)| id).collect::<Vec<_>>() {
                    session.forget(&mut state, id);
                    counters.add(Count::ExpiredTemplates, 1);
                }
                let is_idle = state.waiting.is_empty()
                    && state.refreshed.is_empty()
                    && is_older(session.activity.lock().last_seen, lifetime);
                drop(state);
                if is_idle {
                    self.end_idle_session(&session, now, counters);
                }
            }
        }
    }

    /// Ending a session takes two calls, because a shard may be in the middle of one of its messages. The first call
    /// sends shards back to the table for their next message. The second removes the session if no message has come.
    fn end_idle_session(&self, session: &Session, now: u64, counters: &Counters) {
        let maps = &mut *self.maps.lock();
        if session.is_stale.swap(true, Relaxed) {
            self.remove(maps, &session.key, now, counters);
        }
    }

    /// Restarts every timeout from `now`. Call it when the clock has stepped, which must not age anything.
    pub fn renew(&self, now: u64) {
        self.names.renew(now);
        for session in self.sessions() {
            let state = &mut *session.state.lock();
            for (time, _) in state.refreshed.values_mut() {
                *time = now;
            }
            for set in &mut state.waiting {
                set.arrival = now;
            }
            session.activity.lock().last_seen = now;
        }
        for exporter in self.all_exporters() {
            exporter.with_announcements(|table| table.renew(now));
        }
    }

    /// Counts all data that still waits for a template, or is missing from a sequence, as lost. Call it when the input has ended.
    pub fn give_up_waiting(&self, now: u64, counters: &Counters) {
        for session in self.sessions() {
            session.activity.lock().sequence.settle(true);
            let waiting = std::mem::take(&mut session.state.lock().waiting);
            report_expired(&session, waiting.len(), now, counters);
        }
    }

    /// The names that an exporter has announced so far.
    pub(crate) fn names_of(&self, exporter: ExporterId) -> KnownNames {
        self.names.snapshot(exporter).unwrap_or_default()
    }

    /// This differs whenever [`Self::save_names`] would write something else.
    pub fn names_revision(&self) -> u64 {
        self.names.revision()
    }

    /// The announced names of all exporters that have an address, with a version and a checksum.
    pub fn save_names(&self) -> Vec<u8> {
        self.names.save()
    }

    /// Call it before any message is decoded. The error also says if only some of the names had room.
    pub fn restore_names(&self, saved: &[u8], now: u64) -> Result<(), String> {
        self.names.restore(saved, now)
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_memory.load(Relaxed)
    }

    pub fn exporters(&self) -> Vec<ExporterReport> {
        let maps = self.maps.lock();
        let sessions: Vec<_> = maps.sessions.values().cloned().collect();
        let mut reports: HashMap<_, _> =
            maps.exporters.iter().map(|(&exporter_id, entry)| (exporter_id, entry.ended.clone())).collect();
        drop(maps);
        for session in sessions {
            let report = reports.entry(session.key.origin.exporter_id()).or_default();
            report.address = session.key.origin.address();
            report.add_counts(&session);
            report.sessions += 1;
            report.templates += session.state.lock().refreshed.len();
            if let Err(at) = report.versions.binary_search(&session.key.version) {
                report.versions.insert(at, session.key.version);
            }
            if report.sessions == 1 {
                report.sampling_rate = session.exporter.sampling_rate();
                report.guesses = session.exporter.notes.guesses();
            }
            let activity = session.activity.lock();
            if activity.last_seen >= report.last_seen {
                (report.last_seen, report.clock_skew) = (activity.last_seen, activity.skew);
            }
        }
        let mut reports: Vec<_> = reports.into_values().collect();
        reports.sort_by_key(|report| report.address);
        reports
    }
}

fn report_expired(session: &Session, sets: usize, now: u64, counters: &Counters) {
    if sets > 0 {
        let SessionKey { origin, domain, .. } = session.key;
        let message = format_args!("{origin}, domain {domain}: dropped {sets} data sets whose template never came");
        counters.warn(Count::NoTemplate, sets, now, message);
    }
}

#[cfg(test)]
mod tests {
    use flowfold_wire::Template;

    use super::super::template::CompiledTemplate;
    use super::*;

    /// A table with one UDP session that has been silent for longer than templates live, and the time by then.
    fn with_idle_session() -> (Arc<SessionTable>, Arc<Session>, u64) {
        let table = SessionTable::new(Limits::default());
        let address = "192.0.2.1:4739".parse().unwrap();
        let origin = Origin::Datagram { source: address, destination: address };
        let key = SessionKey { origin, version: Version::Ipfix, domain: 1 };
        let session = table.session(key, 0, &Counters::default()).unwrap();
        let later = table.limits.template_lifetime + 1;
        (table, session, later)
    }

    #[test]
    fn a_silent_session_ends() {
        let (table, _, now) = with_idle_session();
        for _ in 0..2 {
            table.expire(now - 1, &Counters::default());
        }
        assert_eq!(table.sessions().len(), 1);
        for _ in 0..2 {
            table.expire(now, &Counters::default());
        }
        assert_eq!(table.sessions().len(), 0);
    }

    #[test]
    fn a_template_that_comes_while_its_session_expires_is_kept() {
        let (table, session, now) = with_idle_session();
        table.expire(now, &Counters::default());
        // A shard that had found the session just before goes on with its message.
        session
            .define(
                &mut session.state.lock(),
                256,
                CompiledTemplate::new(Template::fixed(Version::V5).unwrap()),
                10,
                now,
            )
            .unwrap();
        table.expire(now + 1000, &Counters::default());

        let found = table.session(session.key, now + 2000, &Counters::default()).unwrap();
        assert!(found.state.lock().metadata.templates.contains_key(&256));
        assert!(!found.is_stale.load(Relaxed));
    }
}
