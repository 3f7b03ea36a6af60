//! The attributes of a route as a few words, and a store that keeps each different set once.
//!
//! The words are part of the saved routes' format. Seven come first: LOCAL_PREF, the path's length above ORIGIN, MED,
//! the origin AS, the neighbour AS, and the lengths of the four parts in half words. The parts are the next hop, the
//! segments of the AS path, the communities and the large communities.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flowfold_sys::AppendVec;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

const HEAD: usize = 7;
/// This bit marks an AS_SET in the word before a segment's numbers, whose other bits count them.
const IS_SET: u32 = 1 << 31;

/// Of two paths, that with the lesser rank is preferred.
pub(crate) type PathRank = (Reverse<u32>, u32, u32);

/// The attributes that flowfold keeps. No part has more than 65,535 words, as none came in more octets than that.
#[derive(Default)]
pub(crate) struct PathParts {
    pub local_pref: u32,
    pub origin: u8,
    pub med: u32,
    pub segments: Vec<u32>,
    pub communities: Vec<u32>,
    pub large_communities: Vec<u32>,
}

impl PathParts {
    pub(crate) fn add_segment(&mut self, is_set: bool, numbers: impl ExactSizeIterator<Item = u32>) {
        if numbers.len() > 0 {
            self.segments.push(numbers.len() as u32 | if is_set { IS_SET } else { 0 });
            self.segments.extend(numbers);
        }
    }

    /// Removes the path's first AS if it is `number` and its sequence has another, and returns whether it did.
    pub(crate) fn remove_first(&mut self, number: u32) -> bool {
        let is_first = matches!(self.segments[..], [2..IS_SET, first, ..] if first == number);
        if is_first {
            self.segments[0] -= 1;
            self.segments.remove(1);
        }
        is_first
    }

    /// Replaces `words`. A path without a sequence has its origin in `own_as`.
    pub(crate) fn write(&self, next_hop: Option<IpAddr>, own_as: u32, words: &mut Vec<u32>) {
        let (mut length, mut origin_as, mut neighbor_as) = (0, own_as, 0);
        for (is_set, numbers) in segments(&self.segments) {
            if let (false, Some(&first), Some(&last)) = (is_set, numbers.first(), numbers.last()) {
                neighbor_as = if length == 0 { first } else { neighbor_as };
                origin_as = last;
            }
            length += if is_set { 1 } else { numbers.len() as u32 };
        }
        let next_hop: &[u32] = match next_hop {
            None => &[],
            Some(IpAddr::V4(address)) => &[address.to_bits()],
            Some(IpAddr::V6(address)) => &[96, 64, 32, 0].map(|shift| (address.to_bits() >> shift) as u32),
        };
        let halves = |high: &[u32], low: &[u32]| (high.len() << 16 | low.len()) as u32;
        words.clear();
        words.extend([self.local_pref, length << 8 | u32::from(self.origin), self.med, origin_as, neighbor_as]);
        words.extend([halves(next_hop, &self.segments), halves(&self.communities, &self.large_communities)]);
        for part in [next_hop, &self.segments, &self.communities, &self.large_communities] {
            words.extend_from_slice(part);
        }
    }
}

fn segments(mut words: &[u32]) -> impl Iterator<Item = (bool, &[u32])> {
    std::iter::from_fn(move || {
        let head = *words.split_off_first()?;
        Some((head >= IS_SET, words.split_off(..(head & !IS_SET) as usize)?))
    })
}

/// A view of the path at the start of some words, which [`Self::checked`] has passed or [`PathParts`] has written.
#[derive(Clone, Copy)]
pub(crate) struct PathWords<'a>(pub &'a [u32]);

impl<'a> PathWords<'a> {
    pub(crate) fn checked(words: &'a [u32]) -> Option<Self> {
        (words.len() >= HEAD && Self(words).start_of(4) <= words.len()).then_some(Self(words))
    }

    /// The words of this path alone.
    pub(crate) fn words(self) -> &'a [u32] {
        &self.0[..self.start_of(4)]
    }

    pub(crate) fn rank(self) -> PathRank {
        (Reverse(self.0[0]), self.0[1], self.0[2])
    }

    pub(crate) fn origin_as(self) -> u32 {
        self.0[3]
    }

    pub(crate) fn neighbor_as(self) -> u32 {
        self.0[4]
    }

    pub(crate) fn next_hop(self) -> Option<IpAddr> {
        match *self.part(0) {
            [] => None,
            [bits] => Some(Ipv4Addr::from_bits(bits).into()),
            ref words => Some(Ipv6Addr::from_bits(words.iter().fold(0, |all, &word| all << 32 | word as u128)).into()),
        }
    }

    pub(crate) fn write_as_path(self, text: &mut Vec<u8>) {
        for (index, (is_set, numbers)) in segments(self.part(1)).enumerate() {
            text.extend((index > 0).then_some(b' '));
            text.extend(is_set.then_some(b'{'));
            write_joined(numbers, if is_set { b',' } else { b' ' }, text);
            text.extend(is_set.then_some(b'}'));
        }
    }

    pub(crate) fn write_communities(self, text: &mut Vec<u8>) {
        let start = text.len();
        let mut write = |numbers: &[u32]| {
            text.extend((text.len() > start).then_some(b' '));
            write_joined(numbers, b':', text);
        };
        self.part(2).iter().for_each(|community| write(&[community >> 16, community & 0xffff]));
        self.part(3).chunks(3).for_each(write);
    }

    fn start_of(self, part: usize) -> usize {
        let lengths = [self.0[5] >> 16, self.0[5] & 0xffff, self.0[6] >> 16, self.0[6] & 0xffff];
        HEAD + lengths[..part].iter().sum::<u32>() as usize
    }

    fn part(self, part: usize) -> &'a [u32] {
        &self.0[self.start_of(part)..self.start_of(part + 1)]
    }
}

fn write_joined(numbers: &[u32], separator: u8, text: &mut Vec<u8>) {
    for (index, &number) in numbers.iter().enumerate() {
        text.extend((index > 0).then_some(separator));
        text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
}

/// A path is known by the offset of its words. None is ever removed: its owner moves those in use to a new store.
#[derive(Default)]
pub(crate) struct PathStore {
    words: AppendVec<u32>,
    offsets: HashTable<u32>,
    hasher: RandomState,
}

impl PathStore {
    /// Offsets have 32 bits.
    pub(crate) const MOST_WORDS: usize = 1 << 31;

    pub(crate) fn words(&self) -> &AppendVec<u32> {
        &self.words
    }

    pub(crate) fn get(&self, offset: u32) -> PathWords<'_> {
        PathWords(&self.words[offset as usize..])
    }

    pub(crate) fn find(&self, path: &[u32]) -> Option<u32> {
        let is_equal = |&offset: &u32| self.words[offset as usize..].starts_with(path);
        self.offsets.find(self.hasher.hash_one(path), is_equal).copied()
    }

    /// Adds a path that the store lacks.
    pub(crate) fn add(&mut self, path: &[u32]) -> u32 {
        let offset = self.words.len() as u32;
        self.words.extend_from_slice(path);
        let hash = |&offset: &u32| self.hasher.hash_one(PathWords(&self.words[offset as usize..]).words());
        self.offsets.insert_unique(hash(&offset), offset, hash);
        offset
    }

    pub(crate) fn intern(&mut self, path: &[u32]) -> u32 {
        self.find(path).unwrap_or_else(|| self.add(path))
    }
}
