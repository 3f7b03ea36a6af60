//! What a station's threads share, and the life of a session.
//!
//! A thread may take the registry's lock while it has a router's, but never the other way round.

use std::io::{ErrorKind, Read};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};

use flowfold_sys::{Throttle, monotonic_nanos, trim_heap};
use parking_lot::Mutex;

use super::registry::{RouterRegistry, SharedRouter};
use super::report::{BmpCounters, BmpEvent};
use super::router::MonitoredRouter;
use super::session::{BmpSession, SessionEnd};
use super::settings::BmpSettings;
use crate::published::PublishedRoutes;
use crate::rib::RouteBudget;

/// The heap is trimmed once no table has grown or shrunk by so many routes for so long.
const MANY_ROUTES: usize = 10_000;
const TRIM_DELAY_MILLIS: i64 = 1500;

/// The station's clock, in milliseconds.
pub(super) fn now() -> i64 {
    (monotonic_nanos() / 1_000_000) as i64
}

pub(super) struct StationCore {
    pub name: String,
    pub registry: Mutex<RouterRegistry>,
    pub published: Arc<PublishedRoutes>,
    pub budget: Arc<RouteBudget>,
    pub counters: BmpCounters,
    pub revision: AtomicU64,
    pub is_stopping: AtomicBool,
    sessions_begun: AtomicU64,
    /// When to give back the heap that building tables has left free, or zero.
    trim_at: AtomicI64,
    /// Refusals, faults and ordinary news each have their own, so that a flood of one hides no other.
    throttles: [Throttle; 3],
}

/// A session that counts against the limit until [`StationCore::release`].
#[derive(Clone)]
pub(super) struct AdmittedSession {
    sender: IpAddr,
    number: u64,
    router: SharedRouter,
}

impl StationCore {
    pub(super) fn new(name: &str, settings: BmpSettings, published: Arc<PublishedRoutes>) -> Self {
        let (counters, revision, is_stopping, sessions_begun, trim_at, throttles) = Default::default();
        let budget = Arc::<RouteBudget>::default();
        budget.set_limit(settings.max_routes);
        let (name, registry) = (name.into(), RouterRegistry::new(settings).into());
        Self { name, registry, published, budget, counters, revision, is_stopping, sessions_begun, trim_at, throttles }
    }

    pub(super) fn next_session_number(&self) -> u64 {
        self.sessions_begun.fetch_add(1, Relaxed)
    }

    pub(super) fn admit(&self, sender: IpAddr) -> Option<AdmittedSession> {
        let mut registry = self.registry.lock();
        let (cause, why) = if !registry.settings.allows(sender) {
            (BmpEvent::RefusedSender, "`allow` lacks that address")
        } else if registry.sessions() >= registry.settings.max_sessions {
            (BmpEvent::RefusedAtLimit, "as many are open as `sessions` allows")
        } else {
            let entry = registry.register(sender, &self.budget);
            entry.sessions += 1;
            let router = Arc::clone(&entry.router);
            return Some(AdmittedSession { sender, number: self.next_session_number(), router });
        };
        drop(registry);
        self.refuse(cause, &format!("from {sender}: {why}"));
        None
    }

    pub(super) fn refuse(&self, cause: BmpEvent, why: &str) {
        self.counters.add(cause, 1);
        if self.throttles[0].admits(now() as u64) {
            tracing::warn!("map {}: refused a BMP session {why}", self.name);
        }
    }

    pub(super) fn release(&self, session: &AdmittedSession) {
        if let Some(entry) = self.registry.lock().routers.get_mut(&session.sender) {
            entry.sessions -= 1;
        }
    }

    /// Reads a session to its end. A read that times out lets changes be published while the router is silent.
    pub(super) fn serve(&self, admitted: &AdmittedSession, stream: impl Read) {
        let AdmittedSession { sender, number, ref router } = *admitted;
        if self.throttles[2].admits(now() as u64) {
            tracing::info!("map {}: a BMP session from {sender} has begun", self.name);
        }
        let mut locked = router.lock();
        locked.sessions.insert(number, 0);
        locked.has_news = true;
        drop(locked);

        let Some(SessionEnd(cause, why)) = self.read_to_end(admitted, stream) else { return };
        let is_fault = !matches!(cause, BmpEvent::Closed | BmpEvent::Terminated | BmpEvent::NoLongerAllowed);
        if is_fault && self.throttles[1].admits(now() as u64) {
            tracing::warn!("map {}: ended the BMP session from {sender}: {why}", self.name);
        } else if !is_fault && self.throttles[2].admits(now() as u64) {
            tracing::info!("map {}: the BMP session from {sender} is over: {why}", self.name);
        }
        let mut router = router.lock();
        router.sessions.remove(&number);
        router.rib.end_session(number, now());
        if is_fault {
            router.last_error = Some(why);
        }
        self.revision.fetch_add(1, Relaxed);
        self.publish(&mut router);
        self.release(admitted);
        self.counters.add(cause, 1);
    }

    /// Gives `None` if the station stops first.
    fn read_to_end(&self, admitted: &AdmittedSession, mut stream: impl Read) -> Option<SessionEnd> {
        let mut session = BmpSession::new(admitted.number, self.registry.lock().settings.distinguisher, &self.counters);
        let mut buffer = vec![0; 1 << 16];
        loop {
            let read = stream.read(&mut buffer);
            if self.is_stopping.load(Relaxed) {
                return None;
            }
            let registry = self.registry.lock();
            let (is_allowed, longest) = (registry.settings.allows(admitted.sender), registry.settings.max_message);
            drop(registry);
            let length = match read {
                _ if !is_allowed => return Some(SessionEnd(BmpEvent::NoLongerAllowed, "`allow` has changed".into())),
                Ok(0) if session.is_within_a_message() => {
                    return Some(SessionEnd(BmpEvent::ConnectionFailed, "it was closed within a message".into()));
                }
                Ok(0) => return Some(SessionEnd(BmpEvent::Closed, "the router has closed it".into())),
                Ok(length) => length,
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
                Err(error) => return Some(SessionEnd(BmpEvent::ConnectionFailed, error.to_string())),
            };
            let mut router = admitted.router.lock();
            let outcome = session.read(&buffer[..length], longest, &mut router);
            self.revision.fetch_add(std::mem::take(&mut session.changes), Relaxed);
            self.note_refused_routes(std::mem::take(&mut session.refused_routes), &mut router);
            if let Err(end) = outcome {
                return Some(end);
            }
            if router.is_summary_due() {
                self.publish(&mut router);
            }
        }
    }

    pub(super) fn note_refused_routes(&self, routes: usize, router: &mut MonitoredRouter) {
        const WHY: &str = "some routes are ignored, as the map has as many as `routes` allows";
        if routes == 0 {
            return;
        }
        self.counters.add(BmpEvent::RouteAtLimit, routes);
        if router.last_error.as_deref() != Some(WHY) {
            tracing::warn!("map {}: router {}: {WHY}", self.name, router.address);
            (router.last_error, router.has_news) = (Some(WHY.into()), true);
        }
    }

    /// Brings the router's table up to date, and hands it to the shards.
    pub(super) fn publish(&self, router: &mut MonitoredRouter) {
        let summary = router.summary();
        let mut registry = self.registry.lock();
        if let Some(entry) = registry.routers.get_mut(&router.address) {
            if entry.summary.report.routes.abs_diff(summary.report.routes) > MANY_ROUTES {
                self.trim_at.store(now() + TRIM_DELAY_MILLIS, Relaxed);
            }
            entry.summary = summary;
        }
        self.published.publish(registry.tables());
    }

    /// Removes the routes that have been held for long enough, and frees what is no longer used.
    pub(super) fn expire(&self) {
        let registry = self.registry.lock();
        let ended_by = now().saturating_sub(registry.settings.hold_millis());
        let due = registry.routers.values().filter(|entry| entry.summary.held_since.is_some_and(|at| at <= ended_by));
        let due: Vec<_> = due.map(|entry| Arc::clone(&entry.router)).collect();
        drop(registry);
        for router in due {
            let mut router = router.lock();
            router.rib.expire(ended_by);
            self.revision.fetch_add(1, Relaxed);
            self.publish(&mut router);
        }

        let mut registry = self.registry.lock();
        let unwanted = registry.take_unwanted();
        if !unwanted.is_empty() {
            self.published.publish(registry.tables());
            self.revision.fetch_add(1, Relaxed);
        }
        drop(registry);
        for report in unwanted.iter().map(|entry| &entry.summary.report).filter(|report| report.routes > 0) {
            if self.throttles[1].admits(now() as u64) {
                let (name, routes, address) = (&self.name, report.routes, report.address);
                tracing::warn!("map {name}: dropped the {routes} routes held for {address}, by `allow` or `sessions`");
            }
        }
        self.published.free_retired();
        if self.trim_at.fetch_update(Relaxed, Relaxed, |at| (1..=now()).contains(&at).then_some(0)).is_ok() {
            trim_heap();
        }
    }
}
