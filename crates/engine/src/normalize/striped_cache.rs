//! A bounded map from flows to what all shards remember of them. Its locks are striped, so that shards seldom contend.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

const STRIPES: usize = 256;

/// A map of bounded size that forgets what has gone unused the longest.
pub(super) struct FlowCache<T> {
    stripes: Vec<Mutex<Generations<T>>>,
    pub(super) is_restored: AtomicBool,
}

struct Generations<T> {
    new: HashMap<[u64; 2], T>,
    old: HashMap<[u64; 2], T>,
    changes: StripeChanges,
}

/// Which of a stripe's entries have changed since they were last taken.
enum StripeChanges {
    NotNoted,
    Keys(Vec<[u64; 2]>),
    /// There have been more changes than the stripe has entries.
    All,
}

impl<T: Clone> Generations<T> {
    fn entries(&self) -> Vec<([u64; 2], T)> {
        self.old.iter().chain(&self.new).map(|(&key, entry)| (key, entry.clone())).collect()
    }

    fn note_change(&mut self, key: [u64; 2]) {
        match &mut self.changes {
            StripeChanges::Keys(keys) if keys.len() <= self.new.len() + self.old.len() => keys.push(key),
            StripeChanges::Keys(_) => self.changes = StripeChanges::All,
            StripeChanges::NotNoted | StripeChanges::All => {}
        }
    }
}

impl<T> Default for FlowCache<T> {
    fn default() -> Self {
        let empty = |_| {
            Mutex::new(Generations {
                new: HashMap::default(),
                old: HashMap::default(),
                changes: StripeChanges::NotNoted,
            })
        };
        Self { stripes: (0..STRIPES).map(empty).collect(), is_restored: AtomicBool::new(false) }
    }
}

impl<T: Clone> FlowCache<T> {
    /// The most octets that one entry takes, allowing for a half-empty hash table.
    pub(super) const ENTRY_BYTES: usize = (size_of::<([u64; 2], T)>() + 1) * 16 / 7;

    /// Replaces a flow's entry by what `update` makes of it. Returns how many others were forgotten to make room.
    pub(super) fn update(&self, key: [u64; 2], capacity: usize, update: impl FnOnce(Option<T>) -> T) -> usize {
        let index = key[0] as usize % STRIPES;
        let stripe = &mut *self.stripes[index].lock();
        stripe.note_change(key);
        if let Some(entry) = stripe.new.get_mut(&key) {
            *entry = update(Some(entry.clone()));
            return 0;
        }
        let entry = update(stripe.old.remove(&key));
        let mut forgotten = 0;
        let most = capacity.div_ceil(2 * STRIPES);
        if stripe.new.len() >= most {
            forgotten = stripe.old.len();
            std::mem::swap(&mut stripe.old, &mut stripe.new);
            stripe.new.clear();
        }
        // Stripes fill at one pace. Each doubles at a fill of its own, or the memory of all would double at once.
        let room = stripe.new.capacity();
        if room < most && stripe.new.len() >= room - room * index / (2 * STRIPES) {
            stripe.new.reserve(room + 1 - stripe.new.len());
        }
        stripe.new.insert(key, entry);
        forgotten
    }

    /// Takes out an entry that was restored under the key `other`, if `key` has none.
    pub(super) fn take_if_absent(&self, key: [u64; 2], other: [u64; 2]) -> Option<T> {
        let stripe = |key: [u64; 2]| self.stripes[key[0] as usize % STRIPES].lock();
        if !self.is_restored.load(Relaxed) || {
            let own = stripe(key);
            own.new.contains_key(&key) || own.old.contains_key(&key)
        } {
            return None;
        }
        let stripe = &mut *stripe(other);
        stripe.new.remove(&other).or_else(|| stripe.old.remove(&other))
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut([u64; 2], T)) {
        for stripe in &self.stripes {
            let entries = stripe.lock().entries();
            entries.into_iter().for_each(|(key, entry)| visit(key, entry));
        }
    }

    pub(super) fn take_changes(&self, mut visit: impl FnMut([u64; 2], T)) {
        for stripe in &self.stripes {
            let mut stripe = stripe.lock();
            let entry =
                |stripe: &Generations<T>, key| Some((key, stripe.new.get(&key).or(stripe.old.get(&key))?.clone()));
            let entries = match std::mem::replace(&mut stripe.changes, StripeChanges::Keys(Vec::new())) {
                StripeChanges::NotNoted => Vec::new(),
                StripeChanges::Keys(keys) => keys.into_iter().filter_map(|key| entry(&stripe, key)).collect(),
                StripeChanges::All => stripe.entries(),
            };
            drop(stripe);
            entries.into_iter().for_each(|(key, entry)| visit(key, entry));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_forgotten_and_a_flow_in_use_is_not() {
        let cache = FlowCache::<u64>::default();
        let mut forgotten = 0;
        for n in 1..=100_000 {
            forgotten += cache.update([n, 1], 2048, |_| 0);
            forgotten += cache.update([0, 0], 2048, |seen| seen.unwrap_or(0) + 1);
        }
        let mut kept = 0;
        cache.for_each(|key, seen| {
            kept += 1;
            assert_eq!(seen, if key == [0, 0] { 100_000 } else { 0 });
        });
        assert!(kept <= 2048);
        assert_eq!(kept + forgotten, 100_001);
    }
}
