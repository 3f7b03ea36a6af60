//! A station's routers, and which exporter uses whose table.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::report::BmpRouterReport;
use super::router::{MonitoredRouter, RouterSummary};
use super::settings::{BmpSettings, Fallback};
use crate::published::RouteTables;
use crate::rib::RouteBudget;

pub(super) type SharedRouter = Arc<Mutex<MonitoredRouter>>;

pub(super) struct RegisteredRouter {
    pub router: SharedRouter,
    pub summary: RouterSummary,
    /// The sessions that have been admitted. A router that has any stays registered.
    pub sessions: usize,
}

pub(super) struct RouterRegistry {
    pub settings: BmpSettings,
    pub routers: BTreeMap<IpAddr, RegisteredRouter>,
    /// The sender whose table is the fall-back.
    fallback: Option<IpAddr>,
}

impl RouterRegistry {
    pub(super) fn new(settings: BmpSettings) -> Self {
        Self { settings, routers: BTreeMap::new(), fallback: None }
    }

    pub(super) fn sessions(&self) -> usize {
        self.routers.values().map(|entry| entry.sessions).sum()
    }

    pub(super) fn register(&mut self, address: IpAddr, budget: &Arc<RouteBudget>) -> &mut RegisteredRouter {
        self.routers.entry(address).or_insert_with(|| {
            let mut router = MonitoredRouter::new(address, Arc::clone(budget));
            RegisteredRouter { summary: router.summary(), router: Arc::new(router.into()), sessions: 0 }
        })
    }

    /// Takes out the routers that have nothing left to show or are no longer allowed. Of those without a session, no
    /// more stay than there may be sessions, and those with the fewest routes go first.
    pub(super) fn take_unwanted(&mut self) -> Vec<RegisteredRouter> {
        let is_unwanted = |&address: &IpAddr, entry: &mut RegisteredRouter| {
            let is_empty = entry.summary.held_since.is_none() && entry.summary.report.last_error.is_none();
            entry.sessions == 0 && (is_empty || !self.settings.allows(address))
        };
        let mut unwanted: Vec<_> = self.routers.extract_if(.., is_unwanted).map(|(_, entry)| entry).collect();
        let idle = self.routers.iter().filter(|(_, entry)| entry.sessions == 0);
        let mut idle: Vec<_> = idle.map(|(&address, entry)| (entry.summary.report.routes, address)).collect();
        idle.sort_unstable();
        let excess = idle.len().saturating_sub(self.settings.max_sessions);
        unwanted.extend(idle[..excess].iter().filter_map(|(_, address)| self.routers.remove(address)));
        unwanted
    }

    /// Also chooses the fall-back.
    pub(super) fn tables(&mut self) -> RouteTables {
        let mut with_table: Vec<_> =
            self.routers.values().map(|entry| &entry.summary).filter(|summary| summary.table.is_some()).collect();
        // Of two routers with one identifier the later wins, as does a later way to find a router.
        with_table.sort_by_key(|summary| (summary.report.sessions > 0, summary.report.prefixes));
        let mut by_exporter = BTreeMap::new();
        for &summary in &with_table {
            by_exporter.extend(summary.report.identifiers.iter().map(|&identifier| (identifier, summary)));
        }
        by_exporter.extend(with_table.iter().map(|&summary| (summary.report.address, summary)));
        let find = |address: IpAddr| by_exporter.get(&address.to_canonical()).copied();

        let fallback = match self.settings.fallback {
            Fallback::None => None,
            Fallback::Router(address) => find(address),
            Fallback::Largest => {
                let largest = with_table.iter().copied().max_by_key(|summary| summary.report.prefixes);
                let most = largest.map_or(0, |summary| summary.report.prefixes);
                // Two full tables would otherwise take turns, and flows would change their neighbour with them.
                let current = with_table.iter().copied().find(|summary| Some(summary.report.address) == self.fallback);
                current.filter(|summary| 10 * most < 11 * summary.report.prefixes).or(largest)
            }
        };
        let stated = self.settings.routers.iter();
        let stated: Vec<_> = stated.filter_map(|&(from, sender)| Some((from.to_canonical(), find(sender)?))).collect();
        self.fallback = fallback.map(|summary| summary.report.address);
        let all = by_exporter.into_iter().chain(stated);
        RouteTables {
            by_exporter: all.filter_map(|(exporter, summary)| Some((exporter, summary.table.clone()?))).collect(),
            others: fallback.and_then(|summary| Some((summary.table.clone()?, true))),
        }
    }

    pub(super) fn reports(&self) -> Vec<BmpRouterReport> {
        let report = |(&address, entry): (&IpAddr, &RegisteredRouter)| BmpRouterReport {
            is_fallback: self.fallback == Some(address),
            ..entry.summary.report.clone()
        };
        self.routers.iter().map(report).collect()
    }
}
