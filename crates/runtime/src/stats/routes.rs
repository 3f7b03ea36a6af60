//! The counts of a routing table and its station, in the form that `/stats` and `--stats` give them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_config::RouteMap;
use flowfold_routes::{BmpReport, BmpRouterReport};
use flowfold_status::{RouteMapStatus, RouterStatus};

pub fn route_status(map: &RouteMap, report: Option<BmpReport>) -> RouteMapStatus {
    let report = report.unwrap_or_default();
    let owned =
        |counts: BTreeMap<&str, u64>| counts.into_iter().map(|(cause, count)| (cause.to_owned(), count)).collect();
    let router = |router: BmpRouterReport| RouterStatus {
        address: router.address.to_string(),
        name: router.name,
        identifiers: router.identifiers.iter().map(ToString::to_string).collect(),
        sessions: router.sessions as u64,
        peers_up: router.peers_up as u64,
        routes: router.routes as u64,
        prefixes: router.prefixes as u64,
        held_routes: router.held_routes as u64,
        is_fallback: router.is_fallback,
        last_error: router.last_error,
    };
    RouteMapStatus {
        name: map.name.clone(),
        listen: map.bmp.as_ref().map(|bmp| bmp.listen.to_string()),
        lookups: map.counters.lookups.load(Relaxed),
        misses: map.counters.misses.load(Relaxed),
        fallback_lookups: map.counters.fallback_lookups.load(Relaxed),
        cut_texts: map.counters.cut_texts.load(Relaxed),
        prefixes: map.routes.load().of(None).map_or(0, |(table, _)| table.prefixes() as u64),
        routers: report.routers.into_iter().map(router).collect(),
        messages: report.messages,
        sessions_refused: owned(report.sessions_refused),
        sessions_ended: owned(report.sessions_ended),
        routes_ignored: owned(report.routes_ignored),
        messages_skipped: owned(report.messages_skipped),
        messages_corrected: owned(report.messages_corrected),
    }
}
