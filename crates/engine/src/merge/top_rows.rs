//! The largest rows seen so far.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(super) struct TopRows {
    capacity: usize,
    /// The top of the heap is the row to drop next: that of the lowest rank and, among equals, the highest key.
    heap: BinaryHeap<(Reverse<u64>, Vec<u64>)>,
}

impl TopRows {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, heap: BinaryHeap::new() }
    }

    #[inline(always)]
    pub(super) fn offer(&mut self, rank: u64, row: &[u64]) {
        let beats = |smallest: &(Reverse<u64>, Vec<u64>)| (Reverse(rank), row) < (smallest.0, &smallest.1[..]);
        if self.heap.len() < self.capacity || self.heap.peek().is_some_and(beats) {
            self.take(rank, row);
        }
    }

    fn take(&mut self, rank: u64, row: &[u64]) {
        if self.heap.len() < self.capacity {
            self.heap.push((Reverse(rank), row.to_vec()));
        } else if let Some(mut smallest) = self.heap.peek_mut() {
            smallest.0 = Reverse(rank);
            smallest.1.copy_from_slice(row);
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        for (Reverse(rank), row) in other.heap {
            self.offer(rank, &row);
        }
    }

    /// Returns the rows, largest first.
    pub(super) fn into_rows(self) -> Vec<Vec<u64>> {
        self.heap.into_sorted_vec().into_iter().map(|(_, row)| row).collect()
    }
}
