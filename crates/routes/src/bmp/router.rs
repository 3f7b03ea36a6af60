//! What the sessions from one address have told.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::report::BmpRouterReport;
use crate::rib::{Rib, RouteBudget};
use crate::table::RouteTable;

const MOST_IDENTIFIERS: usize = 8;
const LONGEST_NAME: usize = 255;
/// The bounds of the time from one refresh of the table to the next. A costly refresh is followed by a longer wait.
const SHORTEST_WAIT: Duration = Duration::from_millis(400);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) struct MonitoredRouter {
    pub address: IpAddr,
    pub name: String,
    pub identifiers: Vec<Ipv4Addr>,
    pub rib: Rib,
    /// How many peers are up in each session that is open.
    pub sessions: BTreeMap<u64, usize>,
    pub last_error: Option<String>,
    /// Something other than the routes has changed since the last summary.
    pub has_news: bool,
    table: Option<Arc<RouteTable>>,
    next_summary: Instant,
}

/// What the station needs of a router, so that it never waits for one that is busy.
pub(super) struct RouterSummary {
    pub report: BmpRouterReport,
    pub table: Option<Arc<RouteTable>>,
    /// When the first session whose routes are held ended.
    pub held_since: Option<i64>,
}

impl MonitoredRouter {
    pub(super) fn new(address: IpAddr, budget: Arc<RouteBudget>) -> Self {
        let (name, identifiers, sessions, last_error, table) = Default::default();
        let (rib, next_summary) = (Rib::new(budget), Instant::now());
        Self { address, name, identifiers, rib, sessions, last_error, has_news: true, table, next_summary }
    }

    pub(super) fn set_name(&mut self, name: &[u8]) {
        let name = String::from_utf8_lossy(&name[..name.len().min(LONGEST_NAME)]);
        self.name = name.chars().filter(|character| !character.is_control()).collect();
        self.has_news = true;
    }

    pub(super) fn add_identifier(&mut self, identifier: Ipv4Addr) {
        if !identifier.is_unspecified() && !self.identifiers.contains(&identifier) {
            if self.identifiers.len() == MOST_IDENTIFIERS {
                self.identifiers.remove(0);
            }
            self.identifiers.push(identifier);
            self.has_news = true;
        }
    }

    pub(super) fn is_summary_due(&self) -> bool {
        (self.has_news || self.rib.has_changed()) && Instant::now() >= self.next_summary
    }

    pub(super) fn summary(&mut self) -> RouterSummary {
        let start = Instant::now();
        let refreshed = self.rib.has_changed().then(|| self.rib.refresh());
        let held = || self.rib.sources().filter_map(|(_, source)| Some((source.ended_at?, source.routes)));
        let routes = self.rib.sources().map(|(_, source)| source.routes).sum();
        if routes == 0 && self.sessions.is_empty() {
            self.table = None;
        } else if let Some(table) = refreshed.filter(|_| routes > 0 || self.table.is_some()) {
            self.table = Some(table.into());
        }
        self.has_news = false;
        self.next_summary = Instant::now() + (3 * start.elapsed()).clamp(SHORTEST_WAIT, LONGEST_WAIT);
        let report = BmpRouterReport {
            address: self.address,
            name: self.name.clone(),
            identifiers: self.identifiers.iter().map(|&identifier| identifier.into()).collect(),
            sessions: self.sessions.len(),
            peers_up: self.sessions.values().sum(),
            routes,
            prefixes: self.table.as_ref().map_or(0, |table| table.prefixes()),
            held_routes: held().map(|(_, routes)| routes).sum(),
            is_fallback: false,
            last_error: self.last_error.clone(),
        };
        RouterSummary { report, table: self.table.clone(), held_since: held().map(|(since, _)| since).min() }
    }
}
