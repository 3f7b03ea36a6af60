//! A snapshot of one exporter's names. A clone costs a reference count, and a change copies only its own path.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rpds::RedBlackTreeMapSync;

use super::key::NameKey;
use crate::decode::quota::Lease;

/// A number that more domains than this have named is not looked for outside its own, which bounds a look-up's cost.
const MOST_COMPARED: usize = 256;

pub(super) struct StoredName {
    pub(super) text: Box<str>,
    /// When it was last announced.
    pub(super) announced: AtomicU64,
    /// A replaced name keeps its lease for as long as a snapshot has it.
    pub(super) _lease: Lease,
}

#[derive(Clone, Default)]
pub(crate) struct KnownNames {
    names: RedBlackTreeMapSync<NameKey, StoredName>,
    stamp: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FoundName<T> {
    /// The flow's own domain has announced it.
    Exact(T),
    /// Other domains have announced it, and all agree.
    Borrowed(T),
}

impl KnownNames {
    /// This differs for each state of the names, so that it can key a cache of look-ups.
    pub(crate) fn stamp(&self) -> u64 {
        self.stamp
    }

    pub(crate) fn find(&self, key: NameKey) -> Option<FoundName<&str>> {
        if let Some(name) = self.get(&key) {
            return Some(FoundName::Exact(&name.text));
        }
        self.agreed(key).map(FoundName::Borrowed)
    }

    /// The one name that a number has in all domains.
    fn agreed(&self, key: NameKey) -> Option<&str> {
        // Some routers state an address of their own in their options, and none in their flows.
        let last = if key.original == [0; 2] { [u64::MAX; 2] } else { key.original };
        let range = NameKey { domain: 0, ..key }..=NameKey { original: last, domain: u32::MAX, ..key };
        let mut texts = self.names.range(range).map(|(_, name)| &*name.text);
        let first = texts.next()?;
        (texts.by_ref().take(MOST_COMPARED - 1).all(|text| text == first) && texts.next().is_none()).then_some(first)
    }

    pub(super) fn get(&self, key: &NameKey) -> Option<&StoredName> {
        self.names.get(key)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&NameKey, &StoredName)> {
        self.names.iter()
    }

    pub(super) fn len(&self) -> usize {
        self.names.size()
    }

    pub(super) fn set(&mut self, key: NameKey, name: Option<StoredName>) {
        static STAMPS: AtomicU64 = AtomicU64::new(1);
        match name {
            Some(name) => self.names.insert_mut(key, name),
            None => _ = self.names.remove_mut(&key),
        }
        self.stamp = STAMPS.fetch_add(1, Relaxed);
    }
}
