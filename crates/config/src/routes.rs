//! A map that is a routing table, resolved.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use flowfold_routes::{BmpSettings, PublishedRoutes};

#[derive(Clone, Debug)]
pub struct RouteMap {
    pub name: String,
    /// This is `None` for a table from a file. Otherwise `routes` is empty until a station is given it.
    pub bmp: Option<BmpSettings>,
    pub routes: Arc<PublishedRoutes>,
    pub counters: Arc<RouteCounters>,
}

/// All shards add to these, once a batch.
#[derive(Debug, Default)]
pub struct RouteCounters {
    pub lookups: AtomicU64,
    pub misses: AtomicU64,
    /// The look-ups in another router's table.
    pub fallback_lookups: AtomicU64,
    /// The AS paths and lists of communities that were cut to `limits.text_length`.
    pub cut_texts: AtomicU64,
}

impl PartialEq for RouteMap {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, &self.bmp) == (&other.name, &other.bmp) && Arc::ptr_eq(&self.routes, &other.routes)
    }
}
