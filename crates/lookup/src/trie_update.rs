//! Builds and changes a [`Trie`]. A change writes only the nodes on its own paths anew.

use std::ops::RangeInclusive;

use flowfold_sys::AppendVec;

use crate::trie::{INNER, MISS, Node, STRIDE, Tail, Trie};

/// The first key of a stretch of keys that have the same value, and that value.
pub(crate) type Run = (u128, u32);

const SLOTS: usize = 1 << STRIDE;

#[derive(Clone, Copy)]
enum Slot {
    Value(u32),
    Child(Node),
}

/// The keys that share their first `depth` bits with `first`.
#[derive(Clone, Copy)]
struct Prefix {
    first: u128,
    depth: u32,
}

impl Prefix {
    fn last(self) -> u128 {
        self.first | u128::MAX.unbounded_shr(self.depth)
    }

    /// The part whose next `bits` are `index`. Bits past the end of the key are left out.
    fn part(self, index: usize, bits: u32) -> Self {
        Self { first: self.first | (index as u128) << (128 - bits) >> self.depth, depth: self.depth + bits }
    }
}

/// New values for some keys. The first run starts no later than the keys.
#[derive(Clone, Copy)]
struct Change<'a> {
    keys: &'a RangeInclusive<u128>,
    runs: &'a [Run],
}

impl Change<'_> {
    /// Drops the runs that end before `prefix`, and returns the change with only those that reach into it.
    fn advance_to(&mut self, prefix: Prefix) -> Self {
        let passed = self.runs[1..].iter().take_while(|run| run.0 <= prefix.first).count();
        self.runs = &self.runs[passed..];
        let within = self.runs[1..].iter().take_while(|run| run.0 <= prefix.last()).count();
        Self { runs: &self.runs[..=within], ..*self }
    }
}

impl Trie {
    /// Gives `keys` the values of `runs`, which are sorted.
    ///
    /// # Panics
    /// Panics unless the first run starts at or before the first key.
    pub(crate) fn replace(&mut self, keys: &RangeInclusive<u128>, runs: &[Run]) {
        /// So many nodes may be out of use in any trie, however small.
        const SLACK: usize = 1024;
        assert!(runs.first().is_some_and(|run| run.0 <= *keys.start()), "the runs cover the first key");
        let mut change = Change { keys, runs };
        let [first, last] = [keys.start(), keys.end()].map(|key| (key >> (128 - self.root_bits)) as usize);
        for index in first..=last {
            let prefix = Prefix { first: 0, depth: 0 }.part(index, self.root_bits);
            let slot = self.changed(self.root_slot(index), prefix, change.advance_to(prefix));
            self.set_root_slot(index, slot);
        }
        if self.nodes.len() > 2 * self.live_nodes + SLACK {
            *self = self.compacted();
        }
    }

    fn root_slot(&self, index: usize) -> Slot {
        let entry = self.root[index];
        if entry >= INNER { Slot::Child(self.nodes[(entry - INNER) as usize]) } else { Slot::Value(entry) }
    }

    fn set_root_slot(&mut self, index: usize, slot: Slot) {
        self.root[index] = match slot {
            Slot::Value(value) => value,
            Slot::Child(node) => {
                self.nodes.push(node);
                INNER | (self.nodes.len() - 1) as u32
            }
        };
    }

    fn changed(&mut self, old: Slot, prefix: Prefix, change: Change<'_>) -> Slot {
        let (&first, &last) = (change.keys.start(), change.keys.end());
        if last < prefix.first || prefix.last() < first {
            return old;
        }
        if prefix.first < first || last < prefix.last() {
            let slots = self.slots_of(old, prefix);
            return self.changed_node(slots, prefix, change);
        }
        let splits_a_slot = |run: &Run| run.0.unbounded_shl(prefix.depth + STRIDE) != 0;
        let tail = match *change.runs {
            [(_, value)] => return Slot::Value(value),
            [one, two] if splits_a_slot(&two) => Tail { bounds: [two.0; 2], values: [one.1, two.1, two.1] },
            [one, two, three] if splits_a_slot(&two) || splits_a_slot(&three) => {
                Tail { bounds: [two.0, three.0], values: [one.1, two.1, three.1] }
            }
            _ => return self.changed_node([Slot::Value(MISS); SLOTS], prefix, change),
        };
        Slot::Child(self.add_tail(tail))
    }

    fn changed_node(&mut self, mut slots: [Slot; SLOTS], prefix: Prefix, change: Change<'_>) -> Slot {
        self.change_slots(&mut slots, prefix, change);
        match slots[0] {
            Slot::Value(first) if slots.iter().all(|slot| matches!(slot, &Slot::Value(value) if value == first)) => {
                slots[0]
            }
            _ => Slot::Child(self.add_node(&slots)),
        }
    }

    fn change_slots(&mut self, slots: &mut [Slot; SLOTS], prefix: Prefix, mut change: Change<'_>) {
        for (index, slot) in slots.iter_mut().enumerate() {
            let part = prefix.part(index, STRIDE);
            *slot = self.changed(*slot, part, change.advance_to(part));
        }
    }

    fn slots_of(&mut self, slot: Slot, prefix: Prefix) -> [Slot; SLOTS] {
        let Slot::Child(node) = slot else { return [slot; SLOTS] };
        let Some(tail) = node.tail() else { return self.slots_of_node(node) };
        let Tail { bounds, values } = self.tails[tail];
        let mut runs = vec![(prefix.first, values[0]), (bounds[0], values[1]), (bounds[1], values[2])];
        runs.dedup();
        let mut slots = [Slot::Value(MISS); SLOTS];
        self.change_slots(&mut slots, prefix, Change { keys: &(prefix.first..=prefix.last()), runs: &runs });
        slots
    }

    fn slots_of_node(&self, node: Node) -> [Slot; SLOTS] {
        std::array::from_fn(|slot| match node.slot(slot as u32) {
            (true, child) => Slot::Child(self.nodes[child as usize]),
            (false, value) => Slot::Value(self.values[value as usize]),
        })
    }

    fn add_tail(&mut self, tail: Tail) -> Node {
        self.tails.push(tail);
        Node { children: 0, value_starts: 0, first_child: 0, first_value: (self.tails.len() - 1) as u32 }
    }

    fn add_node(&mut self, slots: &[Slot; SLOTS]) -> Node {
        let (first_child, first_value) = (self.nodes.len() as u32, self.values.len() as u32);
        let mut node = Node { children: 0, value_starts: 0, first_child, first_value };
        for (index, &slot) in slots.iter().enumerate() {
            match slot {
                Slot::Child(child) => {
                    node.children |= 1 << index;
                    self.nodes.push(child);
                }
                Slot::Value(value) if node.value_starts == 0 || self.values.last() != Some(&value) => {
                    node.value_starts |= 1 << index;
                    self.values.push(value);
                }
                Slot::Value(_) => {}
            }
        }
        node
    }

    /// A copy without what changes have put out of use, and on huge pages.
    fn compacted(&self) -> Self {
        let mut copy = Self::new(self.root_bits);
        copy.nodes = AppendVec::with_capacity(self.nodes.len());
        copy.values = AppendVec::with_capacity(self.values.len());
        for index in 0..self.root.len() {
            let slot = match self.root_slot(index) {
                Slot::Child(node) => Slot::Child(copy.add_copy(node, self)),
                value => value,
            };
            copy.set_root_slot(index, slot);
        }
        copy.live_nodes = copy.nodes.len();
        copy
    }

    fn add_copy(&mut self, node: Node, from: &Self) -> Node {
        if let Some(tail) = node.tail() {
            return self.add_tail(from.tails[tail]);
        }
        let children = &from.nodes[node.first_child as usize..][..node.children.count_ones() as usize];
        let children: Vec<_> = children.iter().map(|&child| self.add_copy(child, from)).collect();
        let copy = Node { first_child: self.nodes.len() as u32, first_value: self.values.len() as u32, ..node };
        self.nodes.extend_from_slice(&children);
        self.values
            .extend_from_slice(&from.values[node.first_value as usize..][..node.value_starts.count_ones() as usize]);
        copy
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::trie::MOST_KEYS;

    fn find(trie: &Trie, keys: &[u128]) -> Vec<u32> {
        let find_batch = |keys: &[u128]| {
            let mut found = [0; MOST_KEYS];
            let rows: Vec<_> = (0..=u8::MAX).take(keys.len()).collect();
            trie.find_all(&rows, |row| keys[row], &mut found);
            found[..keys.len()].to_vec()
        };
        keys.chunks(MOST_KEYS).flat_map(find_batch).collect()
    }

    /// Keys that share prefixes of many lengths.
    fn key() -> impl Strategy<Value = u128> {
        let bit = prop::sample::select(vec![0, 1, 2, 3, 60, 64, 79, 80, 96, 103, 104, 110, 116, 120, 126, 127]);
        (prop::collection::vec(bit, 0..5), any::<bool>()).prop_map(|(bits, is_inverted)| {
            bits.into_iter().fold(if is_inverted { u128::MAX } else { 0 }, |key, bit| key ^ 1 << bit)
        })
    }

    proptest! {
        #[test]
        fn the_latest_change_wins_and_a_snapshot_stays(
            changes in prop::collection::vec((prop::collection::btree_map(key(), 0..4u32, 1..7), key()), 1..30),
            root_bits in prop::sample::select(vec![1, 2, 8, 12]),
        ) {
            let changes: Vec<(_, Vec<Run>)> = changes.into_iter().map(|(runs, last)| {
                let runs: Vec<_> = runs.into_iter().collect();
                (runs[0].0..=last.max(runs[0].0), runs)
            }).collect();
            let edges = changes.iter().flat_map(|(keys, runs)| runs.iter().map(|run| run.0).chain([*keys.end()]));
            let keys: Vec<_> = edges.flat_map(|key| [key.wrapping_sub(1), key, key.wrapping_add(1)]).collect();

            let mut trie = Trie::new(root_bits);
            let mut snapshots = Vec::new();
            for (keys, runs) in &changes {
                trie.replace(keys, runs);
                snapshots.push(trie.clone());
            }
            snapshots.push(trie.compacted());
            for (done, snapshot) in snapshots.iter().enumerate() {
                let expected = |key: &u128| {
                    let latest = changes.iter().take(done + 1).rfind(|(keys, _)| keys.contains(key));
                    latest.map_or(MISS, |(_, runs)| runs.iter().rfind(|run| run.0 <= *key).unwrap().1)
                };
                prop_assert_eq!(find(snapshot, &keys), keys.iter().map(expected).collect::<Vec<_>>());
            }
        }
    }

    #[test]
    fn a_route_that_flaps_takes_no_more_and_more_memory() {
        let mut trie = Trie::new(12);
        let route = 0x2001_0db8_0001 << 80..=(0x2001_0db8_0002 << 80) - 1;
        for turn in 0..20_000 {
            trie.replace(&route, &[(0, turn % 3)]);
        }
        assert_eq!(find(&trie, &[*route.start(), route.end() + 1]), [19_999 % 3, MISS]);
        assert!(trie.nodes.len() < 2000 && trie.values.len() < 4000, "{} nodes", trie.nodes.len());
    }

    #[test]
    fn a_lone_host_takes_one_node() {
        let mut trie = Trie::new(12);
        let host = 0x2001_0db8 << 96 | 5;
        trie.replace(&(0..=u128::MAX), &[(0, MISS), (host, 7), (host + 1, MISS)]);
        assert_eq!((find(&trie, &[host - 1, host, host + 1]), trie.nodes.len()), (vec![MISS, 7, MISS], 1));
    }
}
