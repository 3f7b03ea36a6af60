//! Which intervals are open in any shard, when each is due, and which barriers wait for them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

/// `Id` names an interval, and `B` is a barrier.
pub(super) struct DeadlineQueue<Id, B> {
    open: BTreeMap<Id, QueuedInterval>,
    by_deadline: BTreeSet<(u64, Id)>,
    by_age: BTreeMap<u64, Id>,
    /// How many intervals have been opened so far.
    opened: u64,
    /// Each barrier, with how many intervals had been opened when it came. It waits for those intervals to close.
    barriers: VecDeque<(u64, B)>,
}

struct QueuedInterval {
    deadline: u64,
    /// How many intervals were opened before it.
    number: u64,
}

impl<Id: Copy + Ord, B> DeadlineQueue<Id, B> {
    pub(super) fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            by_deadline: BTreeSet::new(),
            by_age: BTreeMap::new(),
            opened: 0,
            barriers: VecDeque::new(),
        }
    }

    /// The first shard to open an interval sets its deadline for all.
    pub(super) fn open(&mut self, interval: Id, deadline: u64) {
        if !self.open.contains_key(&interval) {
            self.open.insert(interval, QueuedInterval { deadline, number: self.opened });
            self.by_deadline.insert((deadline, interval));
            self.by_age.insert(self.opened, interval);
            self.opened += 1;
        }
    }

    pub(super) fn next_deadline(&self) -> Option<u64> {
        self.by_deadline.first().map(|&(deadline, _)| deadline)
    }

    /// Removes the intervals that are due, and returns them sorted.
    pub(super) fn take_due(&mut self, now: u64) -> Vec<Id> {
        let due = self.by_deadline.iter().take_while(|(deadline, _)| *deadline <= now);
        self.remove_all(due.map(|&(_, interval)| interval).collect())
    }

    /// Removes these open intervals, and returns them sorted.
    pub(super) fn remove_all(&mut self, mut intervals: Vec<Id>) -> Vec<Id> {
        for &interval in &intervals {
            let queued = self.open.remove(&interval).expect("both orders list only open intervals");
            self.by_deadline.remove(&(queued.deadline, interval));
            self.by_age.remove(&queued.number);
        }
        intervals.sort_unstable();
        intervals
    }

    /// Brings each interval's deadline forward to its `latest`, where that is sooner.
    pub(super) fn advance(&mut self, latest: impl Fn(Id) -> u64) {
        self.change(|interval, deadline| deadline.min(latest(interval)));
    }

    /// Gives each interval the deadline that `new` makes of its present one.
    pub(super) fn change(&mut self, new: impl Fn(Id, u64) -> u64) {
        for (&interval, queued) in &mut self.open {
            let new = new(interval, queued.deadline);
            if new != queued.deadline {
                self.by_deadline.remove(&(queued.deadline, interval));
                self.by_deadline.insert((new, interval));
                queued.deadline = new;
            }
        }
    }

    pub(super) fn intervals(&self) -> impl ExactSizeIterator<Item = Id> {
        self.open.keys().copied()
    }

    /// The first open interval that is not before this one.
    pub(super) fn first_from(&self, interval: Id) -> Option<Id> {
        self.open.range(interval..).next().map(|(&id, _)| id)
    }

    pub(super) fn count(&self, intervals: RangeInclusive<Id>) -> usize {
        self.open.range(intervals).count()
    }

    pub(super) fn add_barrier(&mut self, barrier: B) {
        self.barriers.push_back((self.opened, barrier));
    }

    /// Removes and returns the barriers whose intervals have all been removed.
    pub(super) fn take_passed_barriers(&mut self) -> Vec<B> {
        let oldest = self.by_age.keys().next().copied().unwrap_or(u64::MAX);
        let passed = self.barriers.iter().take_while(|(opened, _)| *opened <= oldest).count();
        self.barriers.drain(..passed).map(|(_, barrier)| barrier).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(intervals: &[(u32, u64)]) -> DeadlineQueue<u32, &'static str> {
        let mut queue = DeadlineQueue::new();
        for &(interval, deadline) in intervals {
            queue.open(interval, deadline);
        }
        queue
    }

    #[test]
    fn an_interval_is_due_once_at_the_deadline_that_it_got_first() {
        let mut queue = queue(&[(3, 100), (1, 200), (2, 100), (3, 50), (2, 900)]);
        assert_eq!((queue.next_deadline(), queue.count(2..=3)), (Some(100), 2));
        assert_eq!(
            [99, 100, 199, 1000, 1000].map(|now| queue.take_due(now)),
            [vec![], vec![2, 3], vec![], vec![1], vec![]]
        );
        assert_eq!(queue.next_deadline(), None);
    }

    #[test]
    fn advancing_never_postpones_a_deadline() {
        let mut queue = queue(&[(1, 100), (2, 500)]);
        queue.advance(|_| 300);
        assert_eq!([100, 299, 300, 500].map(|now| queue.take_due(now)), [vec![1], vec![], vec![2], vec![]]);
    }

    #[test]
    fn a_barrier_waits_for_the_intervals_before_it_and_no_others() {
        let mut queue = queue(&[(1, 200)]);
        queue.add_barrier("first");
        queue.open(2, 100);
        queue.open(3, 300);
        queue.add_barrier("second");
        queue.open(4, 400);
        let passed = [100, 200, 300].map(|now| {
            queue.take_due(now);
            queue.take_passed_barriers()
        });
        assert_eq!(passed, [vec![], vec!["first"], vec!["second"]]);
    }
}
