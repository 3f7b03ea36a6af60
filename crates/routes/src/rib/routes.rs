//! The routes of one IP version, sorted by prefix, in keys no wider than the version needs.

use std::collections::BTreeMap;

use crate::prefix::{IpFamily, RoutePrefix};

#[derive(Clone, Copy, Debug)]
pub(crate) struct RouteKey {
    pub prefix: RoutePrefix,
    pub source: u16,
    pub path_id: u32,
}

/// Each route has the offset of its path.
pub(super) trait SortedRoutes: Send {
    fn len(&self) -> usize;
    fn get_mut(&mut self, key: RouteKey) -> Option<&mut u32>;
    fn insert(&mut self, key: RouteKey, path: u32) -> Option<u32>;
    fn remove(&mut self, key: RouteKey) -> Option<u32>;
    fn retain(&mut self, keep: &mut dyn FnMut(RouteKey, &mut u32) -> bool);
    /// The routes of `prefix`, and of all prefixes that sort after it.
    fn starting_at(&self, prefix: RoutePrefix) -> Box<dyn Iterator<Item = (RouteKey, u32)> + '_>;
}

pub(super) fn new_routes(family: IpFamily) -> Box<dyn SortedRoutes> {
    match family {
        IpFamily::V4 => Box::new(BTreeMap::<PackedRouteKey<1>, u32>::new()),
        IpFamily::V6 => Box::new(BTreeMap::<PackedRouteKey<4>, u32>::new()),
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PackedRouteKey<const WORDS: usize> {
    address: [u32; WORDS],
    length: u8,
    source: u16,
    path_id: u32,
}

impl<const WORDS: usize> PackedRouteKey<WORDS> {
    fn new(RouteKey { prefix, source, path_id }: RouteKey) -> Self {
        let address = std::array::from_fn(|word| (prefix.first >> (96 - 32 * word)) as u32);
        Self { address, length: prefix.length, source, path_id }
    }

    fn unpacked(self) -> RouteKey {
        let first = self.address.iter().fold(0, |all, &word| all << 32 | u128::from(word)) << (128 - 32 * WORDS);
        RouteKey { prefix: RoutePrefix { first, length: self.length }, source: self.source, path_id: self.path_id }
    }
}

impl<const WORDS: usize> SortedRoutes for BTreeMap<PackedRouteKey<WORDS>, u32> {
    fn len(&self) -> usize {
        self.len()
    }

    fn get_mut(&mut self, key: RouteKey) -> Option<&mut u32> {
        self.get_mut(&PackedRouteKey::new(key))
    }

    fn insert(&mut self, key: RouteKey, path: u32) -> Option<u32> {
        self.insert(PackedRouteKey::new(key), path)
    }

    fn remove(&mut self, key: RouteKey) -> Option<u32> {
        self.remove(&PackedRouteKey::new(key))
    }

    fn retain(&mut self, keep: &mut dyn FnMut(RouteKey, &mut u32) -> bool) {
        self.retain(|key, path| keep(key.unpacked(), path));
    }

    fn starting_at(&self, prefix: RoutePrefix) -> Box<dyn Iterator<Item = (RouteKey, u32)> + '_> {
        let first = PackedRouteKey::new(RouteKey { prefix, source: 0, path_id: 0 });
        Box::new(self.range(first..).map(|(key, &path)| (key.unpacked(), path)))
    }
}
