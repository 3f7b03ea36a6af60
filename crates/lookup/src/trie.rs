//! A Poptrie (Asai and Ohara, 2015): a trie of 64-way nodes that holds a full routing table in some tens of MiB.
//!
//! Keys are 128 bits, and shorter ones are aligned to the top. A batch of keys goes down the trie one level at a time,
//! so that its cache misses overlap.

use std::hint::select_unpredictable;

use flowfold_sys::{AppendVec, prefetch};

/// The value of keys that no entry covers.
pub const MISS: u32 = u32::MAX >> 1;
/// The most keys that are looked up at once. They are numbered by a `u8`.
pub(crate) const MOST_KEYS: usize = 256;
/// This bit marks an entry of the root that is the index of a node, and not a value.
pub(crate) const INNER: u32 = !MISS;
/// How many bits of the key each node takes.
pub(crate) const STRIDE: u32 = 6;

/// A node has 64 slots, each of which is a child or has a value. With neither, the node stands for a [`Tail`].
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct Node {
    /// A bit for each slot that is a child. The children follow each other from `first_child` on.
    pub(crate) children: u64,
    /// A bit for each slot that has another value than the last. The values follow each other from `first_value` on.
    pub(crate) value_starts: u64,
    pub(crate) first_child: u32,
    pub(crate) first_value: u32,
}

impl Node {
    #[inline(always)]
    pub(crate) fn tail(&self) -> Option<usize> {
        (self.children | self.value_starts == 0).then_some(self.first_value as usize)
    }

    /// Whether the slot is a child, and the index of that child or of the slot's value.
    #[inline(always)]
    pub(crate) fn slot(&self, slot: u32) -> (bool, u32) {
        let is_child = self.children >> slot & 1 == 1;
        let bits = select_unpredictable(is_child, self.children, self.value_starts);
        let first = select_unpredictable(is_child, self.first_child, self.first_value);
        (is_child, first + (bits << (63 - slot)).count_ones() - 1)
    }
}

/// A subtree whose value changes at most twice. It spares a lone long prefix its chain of nodes.
#[derive(Clone, Copy)]
pub(crate) struct Tail {
    /// The first keys of the second and the third value.
    pub(crate) bounds: [u128; 2],
    pub(crate) values: [u32; 3],
}

/// A table from keys to values below [`MISS`]. A clone is a snapshot, which later changes leave as it is.
/// It copies only the root.
#[derive(Clone)]
pub struct Trie {
    pub(crate) root_bits: u32,
    pub(crate) root: Vec<u32>,
    pub(crate) nodes: AppendVec<Node>,
    pub(crate) values: AppendVec<u32>,
    pub(crate) tails: AppendVec<Tail>,
    /// How many nodes there were when none was out of use.
    pub(crate) live_nodes: usize,
}

impl Trie {
    /// An empty table. The first `root_bits` of a key, from 1 to 24, pick an entry of four octets.
    pub(crate) fn new(root_bits: u32) -> Self {
        let root = vec![MISS; 1 << root_bits];
        let (nodes, values, tails) = Default::default();
        Self { root_bits, root, nodes, values, tails, live_nodes: 0 }
    }

    /// An empty table whose root suits so many entries.
    pub fn for_entries(entries: usize) -> Self {
        Self::new(root_bits_for(entries))
    }

    /// Whether so many entries should have a larger root.
    pub fn is_too_small_for(&self, entries: usize) -> bool {
        self.root_bits < root_bits_for(entries)
    }

    /// Sets `found[row]` to the value of `key(row)`, or to [`MISS`], for each of `rows`.
    #[inline(always)]
    pub fn find_all(&self, rows: &[u8], key: impl Fn(usize) -> u128, found: &mut [u32; MOST_KEYS]) {
        let root_index = |row: u8| ((key(row.into()) >> 64) as u64 >> (64 - self.root_bits)) as usize;
        rows.iter().for_each(|&row| prefetch(self.root.as_ptr().wrapping_add(root_index(row))));
        let mut at_node = RowQueue::new();
        for &row in rows {
            let entry = self.root[root_index(row)];
            let index = entry & !INNER;
            found[usize::from(row)] = index;
            prefetch(self.nodes.as_ptr().wrapping_add(select_unpredictable(entry >= INNER, index as usize, 0)));
            at_node.push_if(entry >= INNER, row);
        }

        let mut at_value = RowQueue::new();
        let mut depth = self.root_bits;
        while at_node.len > 0 {
            for at in 0..std::mem::take(&mut at_node.len) {
                let row = at_node.rows[at % MOST_KEYS];
                let (key, found) = (key(row.into()), &mut found[usize::from(row)]);
                let node = &self.nodes[*found as usize];
                if let Some(tail) = node.tail() {
                    let Tail { bounds, values } = &self.tails[tail];
                    *found = values[usize::from(key >= bounds[0]) + usize::from(key >= bounds[1])];
                    continue;
                }
                let (is_child, index) = node.slot((key << depth >> (128 - STRIDE)) as u32);
                *found = index;
                let child = self.nodes.as_ptr().wrapping_add(index as usize).cast();
                prefetch(select_unpredictable(is_child, child, self.values.as_ptr().wrapping_add(index as usize)));
                at_node.push_if(is_child, row);
                at_value.push_if(!is_child, row);
            }
            depth += STRIDE;
        }
        for &row in &at_value.rows[..at_value.len] {
            found[usize::from(row)] = self.values[found[usize::from(row)] as usize];
        }
    }
}

/// With either root, nodes end at the most usual prefix lengths, /24 and /48.
fn root_bits_for(entries: usize) -> u32 {
    match entries {
        0 => 1,
        1..1024 => 12,
        _ => 18,
    }
}

/// Rows that have a further step to take.
struct RowQueue {
    /// The last place takes the row that is written to a full queue and not kept.
    rows: [u8; MOST_KEYS + 1],
    len: usize,
}

impl RowQueue {
    #[inline(always)]
    fn new() -> Self {
        Self { rows: [0; _], len: 0 }
    }

    /// This does not branch, as `condition` cannot be predicted.
    #[inline(always)]
    fn push_if(&mut self, condition: bool, row: u8) {
        self.rows[self.len.min(MOST_KEYS)] = row;
        self.len += usize::from(condition);
    }
}
