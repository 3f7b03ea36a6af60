//! Hands the newest tables to the shards.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::table::RouteTable;

/// Every router's table at one moment.
#[derive(Debug, Default)]
pub struct RouteTables {
    pub(crate) by_exporter: HashMap<IpAddr, Arc<RouteTable>>,
    /// The table of all other exporters, and whether it counts as a fall-back.
    pub(crate) others: Option<(Arc<RouteTable>, bool)>,
}

impl RouteTables {
    /// The table for an exporter's flows, and whether that is the fall-back.
    #[inline]
    pub fn of(&self, exporter: Option<IpAddr>) -> Option<(&Arc<RouteTable>, bool)> {
        match exporter.and_then(|address| self.by_exporter.get(&address.to_canonical())) {
            Some(own) => Some((own, false)),
            None => self.others.as_ref().map(|(table, is_fallback)| (table, *is_fallback)),
        }
    }
}

#[derive(Default)]
pub struct PublishedRoutes {
    newest: ArcSwap<RouteTables>,
    /// The snapshots that a shard may still hold. They are kept here so that no shard has to free one.
    retired: Mutex<Vec<Arc<RouteTables>>>,
}

impl PublishedRoutes {
    /// One table for all exporters, which never changes.
    pub fn fixed(table: RouteTable) -> Self {
        let tables = RouteTables { others: Some((table.into(), false)), ..RouteTables::default() };
        Self { newest: ArcSwap::from_pointee(tables), retired: Mutex::default() }
    }

    pub fn load(&self) -> Arc<RouteTables> {
        self.newest.load_full()
    }

    /// Makes `held` the newest snapshot. This takes no lock.
    #[inline]
    pub fn refresh(&self, held: &mut Arc<RouteTables>) {
        let newest = self.newest.load();
        if !Arc::ptr_eq(&newest, held) {
            *held = Guard::into_inner(newest);
        }
    }

    pub(crate) fn publish(&self, tables: RouteTables) {
        let earlier = self.newest.swap(tables.into());
        self.retired.lock().push(earlier);
    }

    pub(crate) fn free_retired(&self) {
        let unused: Vec<_> = self.retired.lock().extract_if(.., |tables| Arc::strong_count(tables) == 1).collect();
        drop(unused);
    }
}

impl fmt::Debug for PublishedRoutes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PublishedRoutes")
    }
}
