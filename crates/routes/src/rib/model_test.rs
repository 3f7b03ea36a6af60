//! Compares a RIB and its snapshots with a plain list of routes, over random histories.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use flowfold_lookup::MISS;
use proptest::prelude::*;

use super::*;
use crate::bgp::{AddressFamily, SubsequentFamily};
use crate::path::PathParts;

/// LOCAL_PREF, the path's length, ORIGIN, MED and the origin AS.
type ModelPath = (u32, u32, u8, u32, u32);
/// The origin AS and the prefix length that an address finds.
type ModelAnswer = Option<(u32, u8)>;

#[derive(Clone, Debug)]
enum ModelStep {
    Announce(RouteFeed, Vec<RoutePrefix>, u32, ModelPath),
    Withdraw(RouteFeed, Vec<RoutePrefix>, u32),
    EndOfRib(RouteFeed),
    PeerDown(MonitoredPeer),
    Reconnect,
    Expire,
    Refresh,
}

#[derive(Default)]
struct RibModel {
    /// Each route has the session that last announced it.
    routes: BTreeMap<(RouteFeed, RoutePrefix, u32), (ModelPath, u64)>,
    /// The last session that sent each feed.
    sent: BTreeMap<RouteFeed, u64>,
    /// The last session that sent each feed's End-of-RIB.
    complete: BTreeMap<RouteFeed, u64>,
}

impl RibModel {
    fn keep(&mut self, keep: impl Fn(&RouteFeed, u64) -> bool) {
        self.routes.retain(|(feed, ..), (_, session)| keep(feed, *session));
        self.sent.retain(|feed, session| keep(feed, *session));
        self.complete.retain(|feed, session| keep(feed, *session));
    }

    fn best(&self) -> BTreeMap<(IpFamily, RoutePrefix), u32> {
        let is_hidden = |feed: &RouteFeed| {
            let hides =
                |other: &RouteFeed| other.view < feed.view && (other.view == RibView::Local || other.peer == feed.peer);
            let mut sent = self.sent.keys().filter(|other| other.family == feed.family);
            let is_rejected = feed.view == RibView::PrePolicy
                && self.complete.contains_key(&RouteFeed { view: RibView::PostPolicy, ..*feed })
                && sent.clone().any(|other| other.view == RibView::PostPolicy);
            is_rejected || sent.any(hides)
        };
        let mut routes: Vec<_> = self.routes.iter().filter(|((feed, ..), _)| !is_hidden(feed)).collect();
        routes.sort_by_key(|&(&(feed, _, id), &((preference, length, origin, med, _), _))| {
            Reverse((Reverse(preference), length, origin, med, feed.peer.address, id))
        });
        routes.into_iter().map(|((feed, prefix, _), (path, _))| ((feed.family.ip, *prefix), path.4)).collect()
    }
}

fn peer(number: u8) -> MonitoredPeer {
    MonitoredPeer { kind: if number == 0 { 3 } else { 0 }, distinguisher: 0, address: IpAddr::from([0, 0, 0, number]) }
}

fn feed() -> impl Strategy<Value = RouteFeed> {
    let view = prop_oneof![
        1 => Just((0, RibView::Local)),
        5 => (1..4u8, Just(RibView::PostPolicy)),
        30 => (1..4u8, Just(RibView::PrePolicy)),
    ];
    (view, prop::sample::select(&IpFamily::BOTH[..])).prop_map(|((number, view), ip)| RouteFeed {
        peer: peer(number),
        view,
        family: AddressFamily { ip, subsequent: SubsequentFamily::Unicast },
    })
}

/// Prefixes that often nest or are equal.
fn prefixes(family: IpFamily) -> impl Strategy<Value = Vec<RoutePrefix>> {
    let lengths: &[u8] = [&[0, 1, 8, 17, 18, 19, 24, 31, 32], &[0, 3, 12, 32, 48, 64, 65, 127, 128]][family as usize];
    let prefix =
        (prop::sample::select(lengths), prop::collection::vec(prop::sample::select(lengths), 0..3), any::<bool>());
    let prefix = prefix.prop_map(|(length, bits, is_high)| {
        let flip = |address: u128, bit: u8| address ^ 1u128.unbounded_shl(128 - u32::from(bit));
        RoutePrefix::new(bits.into_iter().fold(if is_high { u128::MAX } else { 0 }, flip), length)
    });
    prop_oneof![20 => prop::collection::vec(prefix.clone(), 1..4), 1 => prop::collection::vec(prefix, 200)]
}

fn step() -> impl Strategy<Value = ModelStep> {
    let routes = || feed().prop_flat_map(|feed| (Just(feed), prefixes(feed.family.ip), 0..2u32));
    let path = (99..101u32, 1..3u32, 0..2u8, 0..2u32, 1..1000u32);
    prop_oneof![
        20 => (routes(), path).prop_map(|((feed, prefixes, id), path)| ModelStep::Announce(feed, prefixes, id, path)),
        10 => routes().prop_map(|(feed, prefixes, id)| ModelStep::Withdraw(feed, prefixes, id)),
        3 => feed().prop_map(ModelStep::EndOfRib),
        2 => (0..4u8).prop_map(|number| ModelStep::PeerDown(peer(number))),
        2 => Just(ModelStep::Reconnect),
        1 => Just(ModelStep::Expire),
        10 => Just(ModelStep::Refresh),
    ]
}

fn words((local_pref, length, origin, med, origin_as): ModelPath) -> Vec<u32> {
    let (mut parts, mut words) = (PathParts { local_pref, origin, med, ..PathParts::default() }, Vec::new());
    parts.add_segment(false, (0..length).map(|_| origin_as));
    parts.write(None, 0, &mut words);
    words
}

fn find(table: &RouteTable, (family, key): (IpFamily, u128)) -> ModelAnswer {
    let mut found = [0; _];
    match family {
        IpFamily::V4 => table.find_v4(&[0], |_| (key >> 96) as u32, &mut found),
        IpFamily::V6 => table.find_v6(&[0], |_| key, &mut found),
    }
    let (index, mut text) = (found[0], Vec::new());
    table.write_as_path(index, &mut text);
    let answer = (index != MISS).then(|| (table.origin_as()[index as usize], table.prefix_lengths()[index as usize]));
    assert!(answer.is_none_or(|(origin_as, _)| text.ends_with(origin_as.to_string().as_bytes())));
    answer
}

proptest! {
    #[test]
    fn every_snapshot_has_the_best_routes_of_its_time(steps in prop::collection::vec(step(), 1..120)) {
        let budget = Arc::<RouteBudget>::default();
        budget.set_limit(usize::MAX);
        let (mut rib, mut model, mut session) = (Rib::new(Arc::clone(&budget)), RibModel::default(), 1);
        let (mut snapshots, mut edges) = (Vec::new(), BTreeSet::new());
        for step in steps.into_iter().chain([ModelStep::Refresh]) {
            match step {
                ModelStep::Announce(feed, prefixes, id, path) => {
                    let (open, offset) = (rib.open(feed, session).unwrap(), rib.intern(&words(path)).unwrap());
                    model.sent.insert(feed, session);
                    for prefix in prefixes {
                        prop_assert!(rib.announce(&open, prefix, id, offset));
                        model.routes.insert((feed, prefix, id), (path, session));
                        let keys = [prefix.first.wrapping_sub(1), prefix.first, prefix.last(), prefix.last().wrapping_add(1)];
                        edges.extend(keys.map(|key| (feed.family.ip, key)));
                    }
                }
                ModelStep::Withdraw(feed, prefixes, id) => {
                    let open = rib.open(feed, session).unwrap();
                    model.sent.insert(feed, session);
                    for prefix in prefixes {
                        rib.withdraw(&open, prefix, id);
                        model.routes.remove(&(feed, prefix, id));
                    }
                }
                ModelStep::EndOfRib(feed) => {
                    rib.end_of_rib(feed, session);
                    model.keep(|other, of| *other != feed || of == session);
                    model.complete.insert(feed, session);
                }
                ModelStep::PeerDown(peer) => {
                    rib.peer_down(&peer);
                    model.keep(|feed, _| feed.peer != peer);
                }
                ModelStep::Reconnect => {
                    rib.end_session(session, session as i64);
                    session += 1;
                }
                ModelStep::Expire => {
                    rib.expire(session as i64 - 2);
                    model.keep(|_, of| of + 2 > session);
                }
                ModelStep::Refresh => {
                    snapshots.push((rib.refresh(), model.best()));
                    prop_assert_eq!(rib.sources().map(|(_, source)| source.routes).sum::<usize>(), model.routes.len());
                }
            }
        }
        for (table, best) in &snapshots {
            prop_assert_eq!(table.prefixes(), best.len());
            for &(family, key) in &edges {
                let covering = best.iter().filter(|((of, prefix), _)| *of == family && prefix.keys().contains(&key));
                let longest = covering.map(|((_, prefix), &origin_as)| (origin_as, prefix.length)).next_back();
                prop_assert_eq!(find(table, (family, key)), longest);
            }
        }
        drop(rib);
        budget.set_limit(1);
        prop_assert!(budget.take_route() && !budget.take_route());
    }
}

#[test]
fn a_route_whose_path_keeps_changing_takes_no_more_and_more_memory() {
    let budget = Arc::<RouteBudget>::default();
    budget.set_limit(1);
    let mut rib = Rib::new(budget);
    let feed = RouteFeed { peer: peer(1), view: RibView::PrePolicy, family: AddressFamily::IPV4_UNICAST };
    for origin_as in 1..5000 {
        let (open, path) = (rib.open(feed, 1).unwrap(), rib.intern(&words((100, 1, 0, 0, origin_as))).unwrap());
        assert!(rib.announce(&open, RoutePrefix::new(0, 24), 0, path));
        let table = rib.refresh();
        assert_eq!(find(&table, (IpFamily::V4, 0)), Some((origin_as, 24)));
        assert!(table.origin_as().len() < 100 && table.words.len() < 200);
    }
}
