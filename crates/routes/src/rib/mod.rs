//! All routes that one router has sent, and the table of the best.

mod best;
mod budget;
#[cfg(test)]
mod model_test;
mod routes;
mod sources;

use std::sync::Arc;

use self::best::{ChangedPrefixes, PathSelection};
use self::routes::{SortedRoutes, new_routes};
use self::sources::RibSources;
use crate::path::PathStore;
use crate::prefix::{IpFamily, RoutePrefix};
use crate::table::RouteTable;
use crate::table_writer::TableWriter;

pub(crate) use self::budget::RouteBudget;
pub(crate) use self::routes::RouteKey;
pub(crate) use self::sources::{MonitoredPeer, RibView, RouteFeed, RouteSource};

/// So many words of paths, or rows of the table, may be out of use however few routes there are.
const SLACK: usize = if cfg!(test) { 32 } else { 1 << 14 };

pub(crate) struct Rib {
    routes: [Box<dyn SortedRoutes>; 2],
    sources: RibSources,
    paths: PathStore,
    budget: Arc<RouteBudget>,
    changed: [ChangedPrefixes; 2],
    writer: TableWriter,
    prefixes: [usize; 2],
    /// The words of paths, the table's rows and the routes, when no path or row was out of use.
    last_compacted: [usize; 3],
    /// A path was refused, so those out of use must make room.
    lacks_words: bool,
}

/// One session's feed, ready for announcements and withdrawals until the next change to the sources.
pub(crate) struct OpenFeed {
    pub source: u16,
    family: IpFamily,
    /// The same feed in other sessions, and whether each has ended.
    others: Vec<(u16, bool)>,
}

impl Rib {
    pub(crate) fn new(budget: Arc<RouteBudget>) -> Self {
        let (sources, paths, changed, writer, prefixes, last_compacted) = Default::default();
        let routes = IpFamily::BOTH.map(new_routes);
        Self { routes, sources, paths, budget, changed, writer, prefixes, last_compacted, lacks_words: false }
    }

    /// Gives `None` if the router has too many feeds.
    pub(crate) fn open(&mut self, feed: RouteFeed, session: u64) -> Option<OpenFeed> {
        let source = self.sources.find_or_add(feed, session)?;
        self.sources.have_changed |= !std::mem::replace(&mut self.sources.get_mut(source).is_sent, true);
        let others = self.sources.of_feed(&feed).iter().filter(|&&other| other != source);
        let others = others.map(|&other| (other, self.sources.get(other).ended_at.is_some())).collect();
        Some(OpenFeed { source, family: feed.family.ip, others })
    }

    /// The offset of a path, which holds until the next refresh. Gives `None` at the limit.
    pub(crate) fn intern(&mut self, path: &[u32]) -> Option<u32> {
        let offset = self.paths.find(path).or_else(|| {
            let has_room = self.paths.words().len() < PathStore::MOST_WORDS && self.budget.take_words(path.len());
            has_room.then(|| self.paths.add(path))
        });
        self.lacks_words |= offset.is_none();
        offset
    }

    /// Returns whether the route was within the limit.
    pub(crate) fn announce(&mut self, feed: &OpenFeed, prefix: RoutePrefix, path_id: u32, path: u32) -> bool {
        self.note_change(feed.family, prefix);
        let key = RouteKey { prefix, source: feed.source, path_id };
        for &(source, has_ended) in &feed.others {
            if has_ended {
                self.remove(feed.family, RouteKey { source, ..key });
            } else if let Some(other) = self.routes[feed.family as usize].get_mut(RouteKey { source, ..key }) {
                *other = path;
            }
        }
        if self.routes[feed.family as usize].insert(key, path).is_none() {
            if !self.budget.take_route() && !self.take_over_route(feed, key) {
                self.routes[feed.family as usize].remove(key);
                return false;
            }
            self.sources.get_mut(feed.source).routes += 1;
        }
        true
    }

    /// At the limit, a route takes the room of its copy in an earlier session, which may be dead and only look alive.
    fn take_over_route(&mut self, feed: &OpenFeed, key: RouteKey) -> bool {
        let session = |source| self.sources.get(source).session;
        let routes = &mut self.routes[feed.family as usize];
        let mut earlier = feed.others.iter().map(|other| other.0).filter(|&other| session(other) < session(key.source));
        let giver = earlier.find(|&source| routes.remove(RouteKey { source, ..key }).is_some());
        giver.inspect(|&source| self.sources.get_mut(source).routes -= 1).is_some()
    }

    pub(crate) fn withdraw(&mut self, feed: &OpenFeed, prefix: RoutePrefix, path_id: u32) {
        self.note_change(feed.family, prefix);
        for source in feed.others.iter().map(|other| other.0).chain([feed.source]) {
            self.remove(feed.family, RouteKey { prefix, source, path_id });
        }
    }

    pub(crate) fn end_of_rib(&mut self, feed: RouteFeed, session: u64) {
        if let Some(source) = self.sources.find_or_add(feed, session) {
            self.sources.get_mut(source).has_end_of_rib = true;
            self.sources.have_changed = true;
        }
    }

    pub(crate) fn peer_down(&mut self, peer: &MonitoredPeer) {
        self.sources.end_peer(peer);
    }

    pub(crate) fn end_session(&mut self, session: u64, now: i64) {
        self.sources.end_session(session, now);
    }

    /// Removes the routes of the sessions that ended at `time` or before.
    pub(crate) fn expire(&mut self, time: i64) {
        self.sources.expire(time);
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = (u16, &RouteSource)> {
        self.sources.iter().filter(|(_, source)| !source.is_gone)
    }

    pub(crate) fn routes(&self, family: IpFamily) -> impl Iterator<Item = (RouteKey, u32)> {
        let routes = self.routes[family as usize].starting_at(RoutePrefix::ALL);
        routes.filter(|(key, _)| !self.sources.get(key.source).is_gone)
    }

    pub(crate) fn paths(&self) -> &PathStore {
        &self.paths
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.sources.have_changed || self.changed.iter().any(|changed| !changed.is_empty())
    }

    /// Brings the table up to date, and returns a snapshot of it.
    pub(crate) fn refresh(&mut self) -> RouteTable {
        if self.sources.have_changed {
            self.choose_sources();
        }
        let [words, rows, routes] = self.last_compacted;
        // Each term grows with the routes, so that the cost of going through them all is spread over as many changes.
        let is_wasteful = self.paths.words().len() > 2 * words + self.len() + SLACK
            || self.writer.rows() > 2 * rows + self.len() / 8 + SLACK
            || 2 * self.len() < routes
            || self.lacks_words;
        if is_wasteful {
            self.compact();
        }
        IpFamily::BOTH.into_iter().for_each(|family| self.write_changes(family));
        if is_wasteful {
            self.last_compacted = [self.paths.words().len(), self.writer.rows(), self.len()];
        }
        self.last_compacted[2] = self.last_compacted[2].max(self.len());
        self.writer.snapshot(self.prefixes.iter().sum(), &self.paths)
    }

    fn len(&self) -> usize {
        self.routes.iter().map(|routes| routes.len()).sum()
    }

    fn note_change(&mut self, family: IpFamily, prefix: RoutePrefix) {
        let routes = &*self.routes[family as usize];
        self.changed[family as usize]
            .note(prefix, PathSelection { routes, sources: &self.sources, paths: &self.paths });
    }

    fn remove(&mut self, family: IpFamily, key: RouteKey) {
        if self.routes[family as usize].remove(key).is_some() {
            self.sources.get_mut(key.source).routes -= 1;
            self.budget.give_back(1, 0);
        }
    }

    /// However many peers have gone down since the last refresh, this goes through the routes at most twice.
    fn choose_sources(&mut self) {
        let turned = self.sources.choose();
        for family in IpFamily::BOTH {
            let (routes, changed) = (&mut self.routes[family as usize], &mut self.changed[family as usize]);
            let sources = &self.sources;
            let has_routes = |source: &RouteSource| source.feed.family.ip == family && source.routes > 0;
            if turned.iter().any(|&id| has_routes(sources.get(id))) && !changed.is_all {
                let selection = PathSelection { routes: &**routes, sources, paths: &self.paths };
                let affected = routes.starting_at(RoutePrefix::ALL).filter(|(key, _)| turned.contains(&key.source));
                affected.for_each(|(key, _)| changed.note(key.prefix, selection));
            }
            if sources.iter().any(|(_, source)| source.is_gone && has_routes(source)) {
                let before = routes.len();
                routes.retain(&mut |key, _| !sources.get(key.source).is_gone);
                self.budget.give_back(before - routes.len(), 0);
            }
        }
        turned.into_iter().for_each(|id| self.sources.get_mut(id).is_chosen ^= true);
        self.sources.forget_gone();
    }

    /// Moves the paths in use to a new store, and starts the table anew.
    fn compact(&mut self) {
        let old = std::mem::take(&mut self.paths);
        let mut moved = foldhash::HashMap::default();
        for routes in &mut self.routes {
            routes.retain(&mut |_, path| {
                *path = *moved.entry(*path).or_insert_with(|| self.paths.add(old.get(*path).words()));
                true
            });
        }
        self.budget.give_back(0, old.words().len() - self.paths.words().len());
        self.writer = TableWriter::default();
        self.changed.iter_mut().for_each(ChangedPrefixes::note_all);
        self.lacks_words = false;
    }

    fn write_changes(&mut self, family: IpFamily) {
        let changed = std::mem::take(&mut self.changed[family as usize]);
        let (prefixes, paths) = (&mut self.prefixes[family as usize], &self.paths);
        let selection = PathSelection { routes: &*self.routes[family as usize], sources: &self.sources, paths };
        for (&prefix, &was_in_table) in &changed.some {
            *prefixes = *prefixes + usize::from(selection.has(prefix)) - usize::from(was_in_table);
        }
        if changed.is_all || self.writer.is_too_small_for(family, *prefixes) {
            *prefixes = self.writer.rebuild(family, selection.within(RoutePrefix::ALL), paths);
            return;
        }
        let mut outermost: Vec<_> = changed.some.into_keys().collect();
        outermost.sort_unstable();
        outermost.dedup_by(|inner, outer| inner.first <= outer.last());
        for prefix in outermost {
            self.writer.replace((family, prefix), selection.covering(prefix), selection.within(prefix), paths);
        }
    }
}

impl Drop for Rib {
    fn drop(&mut self) {
        self.budget.give_back(self.len(), self.paths.words().len());
    }
}
