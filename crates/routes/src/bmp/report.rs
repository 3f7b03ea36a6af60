//! What a station counts and shows.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

/// Each map of causes always has all its causes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct BmpReport {
    pub routers: Vec<BmpRouterReport>,
    pub messages: u64,
    pub sessions_refused: BTreeMap<&'static str, u64>,
    pub sessions_ended: BTreeMap<&'static str, u64>,
    pub routes_ignored: BTreeMap<&'static str, u64>,
    pub messages_skipped: BTreeMap<&'static str, u64>,
    /// The messages that were read otherwise than the standard says, because their router is known to write them so.
    pub messages_corrected: BTreeMap<&'static str, u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct BmpRouterReport {
    pub address: IpAddr,
    /// The sysName of its Initiation, without control characters.
    pub name: String,
    /// The BGP identifiers by which its flows find it too.
    pub identifiers: Vec<IpAddr>,
    pub sessions: usize,
    pub peers_up: usize,
    pub routes: usize,
    pub prefixes: usize,
    /// Those of the routes whose sessions have ended.
    pub held_routes: usize,
    pub is_fallback: bool,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BmpEvent {
    Message,
    RefusedSender,
    RefusedAtLimit,
    RefusedBySystem,
    Closed,
    Terminated,
    ConnectionFailed,
    MalformedMessage,
    MessageTooLong,
    TooManyPeers,
    NoLongerAllowed,
    AdjRibOutRoute,
    VpnRoute,
    GlobalRoute,
    RouteAtLimit,
    UnknownType,
    OtherFamily,
    PathIdsAbsent,
    ShortAsNumbers,
    OwnAsPrepended,
}

#[derive(Default)]
pub(super) struct BmpCounters([AtomicU64; BmpEvent::OwnAsPrepended as usize + 1]);

impl BmpCounters {
    pub(super) fn add(&self, event: BmpEvent, count: usize) {
        self.0[event as usize].fetch_add(count as u64, Relaxed);
    }

    pub(super) fn report(&self, routers: Vec<BmpRouterReport>) -> BmpReport {
        use BmpEvent::*;
        let count = |event: BmpEvent| self.0[event as usize].load(Relaxed);
        let by_cause = |causes: &[_]| causes.iter().map(|&(name, event)| (name, count(event))).collect();
        BmpReport {
            routers,
            messages: count(Message),
            sessions_refused: by_cause(&[
                ("not_allowed", RefusedSender),
                ("session_limit", RefusedAtLimit),
                ("system", RefusedBySystem),
            ]),
            sessions_ended: by_cause(&[
                ("closed", Closed),
                ("terminated", Terminated),
                ("connection", ConnectionFailed),
                ("malformed", MalformedMessage),
                ("message_size", MessageTooLong),
                ("peer_limit", TooManyPeers),
                ("not_allowed", NoLongerAllowed),
            ]),
            routes_ignored: by_cause(&[
                ("adj_rib_out", AdjRibOutRoute),
                ("vpn", VpnRoute),
                ("global", GlobalRoute),
                ("route_limit", RouteAtLimit),
            ]),
            messages_skipped: by_cause(&[("unknown_type", UnknownType), ("other_family", OtherFamily)]),
            messages_corrected: by_cause(&[
                ("path_ids_absent", PathIdsAbsent),
                ("short_as_numbers", ShortAsNumbers),
                ("own_as_prepended", OwnAsPrepended),
            ]),
        }
    }
}
