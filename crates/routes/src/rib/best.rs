//! Chooses among a prefix's routes, and notes for which prefixes that must be done again.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::routes::{RouteKey, SortedRoutes};
use super::sources::{RibSources, RibView};
use crate::path::PathStore;
use crate::prefix::RoutePrefix;
use crate::table_writer::BestRoute;

/// The routes of one IP version.
#[derive(Clone, Copy)]
pub(super) struct PathSelection<'a> {
    pub routes: &'a dyn SortedRoutes,
    pub sources: &'a RibSources,
    pub paths: &'a PathStore,
}

impl PathSelection<'_> {
    /// The best route of `outer` and of each prefix within it, in order.
    pub(super) fn within(self, outer: RoutePrefix) -> impl Iterator<Item = BestRoute> {
        let last = outer.last();
        let routes = self.routes.starting_at(outer).take_while(move |(key, _)| key.prefix.first <= last);
        let mut routes = routes.filter(move |(key, _)| self.sources.get(key.source).is_chosen).peekable();
        std::iter::from_fn(move || {
            let mut best = routes.next()?;
            while let Some(other) = routes.next_if(|other| other.0.prefix == best.0.prefix) {
                best = std::cmp::min_by_key(best, other, |&route| self.rank(route));
            }
            Some((best.0.prefix, best.1))
        })
    }

    pub(super) fn has(self, prefix: RoutePrefix) -> bool {
        let mut routes = self.routes.starting_at(prefix).take_while(|(key, _)| key.prefix == prefix);
        routes.any(|(key, _)| self.sources.get(key.source).is_chosen)
    }

    /// The best route of the longest prefix that is `inner` or covers it.
    pub(super) fn covering(self, inner: RoutePrefix) -> Option<BestRoute> {
        let mut outer = (0..=inner.length).rev().map(|length| RoutePrefix::new(inner.first, length));
        self.within(outer.find(|&prefix| self.has(prefix))?).next()
    }

    fn rank(self, (key, path): (RouteKey, u32)) -> impl Ord {
        let source = self.sources.get(key.source);
        let feed = source.feed;
        let rank = self.paths.get(path).rank();
        (feed.view != RibView::Local, rank, feed.peer.address, key.path_id, feed, Reverse(source.session))
    }
}

/// What has changed in one IP version since the last refresh.
#[derive(Default)]
pub(super) struct ChangedPrefixes {
    /// Whether each was in the table.
    pub some: HashMap<RoutePrefix, bool>,
    /// So many have changed that building the table anew is quicker.
    pub is_all: bool,
}

impl ChangedPrefixes {
    /// This must be called before the prefix's routes change.
    pub(super) fn note(&mut self, prefix: RoutePrefix, selection: PathSelection<'_>) {
        if self.some.len() > 64 + selection.routes.len() / 16 {
            self.note_all();
        } else if !self.is_all {
            self.some.entry(prefix).or_insert_with(|| selection.has(prefix));
        }
    }

    pub(super) fn note_all(&mut self) {
        *self = Self { some: HashMap::default(), is_all: true };
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.is_all && self.some.is_empty()
    }
}
