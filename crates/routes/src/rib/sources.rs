//! Where a router's routes come from, and which of those sources its table is made of.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use crate::bgp::AddressFamily;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct MonitoredPeer {
    /// BMP's peer type, which tells the global instance, a VRF and the Loc-RIB apart.
    pub kind: u8,
    pub distinguisher: u64,
    pub address: IpAddr,
}

/// The numbers are part of the saved routes' format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum RibView {
    Local = 0,
    PostPolicy = 1,
    PrePolicy = 2,
}

/// One view of one peer's routes of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RouteFeed {
    pub peer: MonitoredPeer,
    pub view: RibView,
    pub family: AddressFamily,
}

/// A feed, as one session has sent it.
pub(crate) struct RouteSource {
    pub feed: RouteFeed,
    /// A later session has a higher number.
    pub session: u64,
    /// When the session ended, in the milliseconds of the station's clock.
    pub ended_at: Option<i64>,
    /// It has had an announcement or a withdrawal. An End-of-RIB is no proof, as FRR sends one for views that are off.
    pub is_sent: bool,
    pub has_end_of_rib: bool,
    /// Its routes are to be removed at the next refresh.
    pub is_gone: bool,
    /// Its routes were candidates for the table at the last refresh.
    pub is_chosen: bool,
    pub routes: usize,
}

#[derive(Default)]
pub(super) struct RibSources {
    slots: Vec<Option<RouteSource>>,
    free: Vec<u16>,
    /// The sources that are not gone.
    by_peer: BTreeMap<MonitoredPeer, HashMap<RouteFeed, Vec<u16>>>,
    /// Something has happened that may change which sources are chosen.
    pub have_changed: bool,
}

impl RibSources {
    pub(super) fn get(&self, id: u16) -> &RouteSource {
        self.slots[usize::from(id)].as_ref().expect("a source outlives its routes")
    }

    pub(super) fn get_mut(&mut self, id: u16) -> &mut RouteSource {
        self.slots[usize::from(id)].as_mut().expect("a source outlives its routes")
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u16, &RouteSource)> {
        self.slots.iter().enumerate().filter_map(|(id, slot)| Some((id as u16, slot.as_ref()?)))
    }

    /// The feed's source in each session that has one.
    pub(super) fn of_feed(&self, feed: &RouteFeed) -> &[u16] {
        self.by_peer.get(&feed.peer).and_then(|feeds| feeds.get(feed)).map_or(&[], Vec::as_slice)
    }

    /// Gives `None` if a new source is needed and all numbers are taken.
    pub(super) fn find_or_add(&mut self, feed: RouteFeed, session: u64) -> Option<u16> {
        if let Some(&id) = self.of_feed(&feed).iter().find(|&&id| self.get(id).session == session) {
            return Some(id);
        }
        let id = self.free.pop().or_else(|| u16::try_from(self.slots.len()).ok().inspect(|_| self.slots.push(None)))?;
        let (ended_at, is_sent, has_end_of_rib, is_gone, is_chosen, routes) = Default::default();
        self.slots[usize::from(id)] =
            Some(RouteSource { feed, session, ended_at, is_sent, has_end_of_rib, is_gone, is_chosen, routes });
        self.by_peer.entry(feed.peer).or_default().entry(feed).or_default().push(id);
        self.have_changed = true;
        Some(id)
    }

    pub(super) fn end_peer(&mut self, peer: &MonitoredPeer) {
        for id in self.by_peer.remove(peer).into_iter().flat_map(HashMap::into_values).flatten() {
            self.get_mut(id).is_gone = true;
            self.have_changed = true;
        }
    }

    pub(super) fn end_session(&mut self, session: u64, now: i64) {
        for source in self.slots.iter_mut().flatten().filter(|source| source.session == session) {
            source.ended_at = Some(now);
            self.have_changed = true;
        }
    }

    /// Ends the sources whose sessions ended at `time` or before.
    pub(super) fn expire(&mut self, time: i64) {
        let is_over = |source: &RouteSource| !source.is_gone && source.ended_at.is_some_and(|at| at <= time);
        let over: Vec<_> = self.iter().filter(|(_, source)| is_over(source)).map(|(id, _)| id).collect();
        over.into_iter().for_each(|id| self.end(id));
    }

    /// Ends the sources that later sessions have replaced, and returns those whose `is_chosen` must change.
    pub(super) fn choose(&mut self) -> HashSet<u16> {
        let later = |source: &RouteSource| {
            let session = source.session;
            self.of_feed(&source.feed).iter().map(|&id| self.get(id)).filter(move |other| other.session > session)
        };
        let (mut replaced, mut hidden) = (Vec::new(), HashSet::default());
        for (id, source) in self.iter().filter(|(_, source)| !source.is_gone) {
            if source.ended_at.is_none() {
                // The connection of a router that has restarted looks alive until its keepalive fails.
                hidden
                    .extend(later(source).any(|other| other.has_end_of_rib && other.ended_at.is_none()).then_some(id));
            } else if later(source).any(|other| other.has_end_of_rib || other.is_sent && source.routes == 0) {
                replaced.push(id);
            }
        }
        replaced.into_iter().for_each(|id| self.end(id));

        let sent = || self.iter().map(|(_, source)| source).filter(|source| source.is_sent && !source.is_gone);
        let sent_in = |view| sent().map(|source| source.feed).filter(move |feed| feed.view == view);
        let local: HashSet<_> = sent_in(RibView::Local).map(|feed| feed.family).collect();
        let mut post_policy: HashSet<_> = sent_in(RibView::PostPolicy).map(|feed| (feed.peer, feed.family)).collect();
        // Once the view is known to be on, a peer with nothing but an End-of-RIB in it has had all its routes rejected.
        let is_on: HashSet<_> = post_policy.iter().map(|&(_, family)| family).collect();
        let complete = self.iter().filter(|(_, source)| source.has_end_of_rib && !source.is_gone);
        let complete = complete.map(|(_, source)| source.feed).filter(|feed| feed.view == RibView::PostPolicy);
        post_policy.extend(complete.filter(|feed| is_on.contains(&feed.family)).map(|feed| (feed.peer, feed.family)));
        let is_chosen = |id, source: &RouteSource| {
            let RouteFeed { peer, view, family } = source.feed;
            let is_best_view = match view {
                RibView::Local => true,
                RibView::PostPolicy => !local.contains(&family),
                RibView::PrePolicy => !local.contains(&family) && !post_policy.contains(&(peer, family)),
            };
            is_best_view && !source.is_gone && !hidden.contains(&id)
        };
        self.iter().filter(|&(id, source)| source.is_chosen != is_chosen(id, source)).map(|(id, _)| id).collect()
    }

    /// Forgets the sources that are gone, whose routes the caller has removed.
    pub(super) fn forget_gone(&mut self) {
        for (id, slot) in self.slots.iter_mut().enumerate() {
            self.free.extend(slot.take_if(|source| source.is_gone).map(|_| id as u16));
        }
        self.have_changed = false;
    }

    fn end(&mut self, id: u16) {
        self.get_mut(id).is_gone = true;
        self.have_changed = true;
        let feed = self.get(id).feed;
        let Some(feeds) = self.by_peer.get_mut(&feed.peer) else { return };
        feeds.entry(feed).or_default().retain(|&other| other != id);
        feeds.retain(|_, ids| !ids.is_empty());
        if feeds.is_empty() {
            self.by_peer.remove(&feed.peer);
        }
    }
}
