//! The limit on routes, which all routers of a station share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct RouteBudget {
    most_routes: AtomicUsize,
    routes: AtomicUsize,
    /// The words of all paths. They have a limit too, as one route can have 64 KiB of attributes.
    words: AtomicUsize,
}

impl RouteBudget {
    const WORDS_FOR_EACH_ROUTE: usize = 64;
    const SPARE_WORDS: usize = 1 << 20;

    pub(crate) fn set_limit(&self, routes: usize) {
        self.most_routes.store(routes, Relaxed);
    }

    pub(super) fn take_route(&self) -> bool {
        take(&self.routes, 1, self.most_routes.load(Relaxed))
    }

    pub(super) fn take_words(&self, words: usize) -> bool {
        let limit = self.most_routes.load(Relaxed).saturating_mul(Self::WORDS_FOR_EACH_ROUTE);
        take(&self.words, words, limit.saturating_add(Self::SPARE_WORDS))
    }

    pub(super) fn give_back(&self, routes: usize, words: usize) {
        self.routes.fetch_sub(routes, Relaxed);
        self.words.fetch_sub(words, Relaxed);
    }
}

fn take(used: &AtomicUsize, amount: usize, limit: usize) -> bool {
    used.fetch_update(Relaxed, Relaxed, |used| Some(used + amount).filter(|&used| used <= limit)).is_ok()
}
