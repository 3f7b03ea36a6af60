//! What the status shows of the maps that are routing tables.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RouteMapStatus {
    pub name: String,
    /// This is `None` for a table from a file.
    pub listen: Option<String>,
    pub lookups: u64,
    /// The look-ups that found no route.
    pub misses: u64,
    /// The look-ups in another router's table.
    pub fallback_lookups: u64,
    pub cut_texts: u64,
    /// The prefixes of a table from a file, or of the fall-back.
    pub prefixes: u64,
    pub routers: Vec<RouterStatus>,
    pub messages: u64,
    /// Each of these counts by cause.
    pub sessions_refused: BTreeMap<String, u64>,
    pub sessions_ended: BTreeMap<String, u64>,
    pub routes_ignored: BTreeMap<String, u64>,
    pub messages_skipped: BTreeMap<String, u64>,
    pub messages_corrected: BTreeMap<String, u64>,
}

/// A router that sends its routes over BMP, or whose routes are still held.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RouterStatus {
    pub address: String,
    pub name: String,
    /// The BGP identifiers by which its flows find it too.
    pub identifiers: Vec<String>,
    pub sessions: u64,
    pub peers_up: u64,
    pub routes: u64,
    pub prefixes: u64,
    /// Those of the routes whose sessions have ended.
    pub held_routes: u64,
    pub is_fallback: bool,
    pub last_error: Option<String>,
}
