//! Putting fragmented UDP datagrams together, within a memory limit.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use flowfold_wire::{IpFragment, IpPacket};

/// In milliseconds of capture time, and as long as in Linux. After this time, another datagram may have the same id.
const REASSEMBLY_TIMEOUT: u64 = 30_000;
const LONGEST_DATAGRAM: usize = 65535;
/// Octets charged for the bookkeeping of each fragment.
const OVERHEAD: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DatagramKey {
    source: IpAddr,
    destination: IpAddr,
    id: u32,
}

/// A datagram of which fragments are missing.
pub(super) struct IncompleteDatagram {
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    /// The fragments by offset. None overlap.
    fragments: BTreeMap<usize, Vec<u8>>,
    received: usize,
    length: Option<usize>,
    serial: u64,
    started: u64,
}

impl IncompleteDatagram {
    /// The first fragment, which has the UDP header.
    pub(super) fn head(&self) -> Option<&[u8]> {
        self.fragments.get(&0).map(Vec::as_slice)
    }

    fn memory(&self) -> usize {
        self.received + self.fragments.len() * OVERHEAD
    }

    fn contradicts(&self, fragment: IpFragment, payload: &[u8]) -> bool {
        let end = fragment.offset + payload.len();
        let end_of = |(offset, octets): (&usize, &Vec<u8>)| offset + octets.len();
        self.fragments.range(..end).next_back().is_some_and(|before| end_of(before) > fragment.offset)
            || self.length.is_some_and(|length| end > length || !fragment.more)
            || (!fragment.more && self.fragments.last_key_value().is_some_and(|last| end_of(last) > end))
    }
}

#[derive(Default)]
pub(super) struct Reassembly {
    incomplete: HashMap<DatagramKey, IncompleteDatagram>,
    by_age: BTreeMap<u64, DatagramKey>,
    serial: u64,
    memory: usize,
    limit: usize,
}

impl Reassembly {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    /// Returns the datagram that this fragment completes. Datagrams that expire, conflict or exceed the memory limit
    /// are passed to `give_up`.
    pub(super) fn add(
        &mut self,
        packet: &IpPacket<'_>,
        fragment: IpFragment,
        now: u64,
        mut give_up: impl FnMut(IncompleteDatagram),
    ) -> Option<Vec<u8>> {
        let (source, destination, payload) = (packet.source(), packet.destination(), packet.payload);
        let offset = fragment.offset;
        let key = DatagramKey { source, destination, id: fragment.id };
        if payload.is_empty() || offset + payload.len() > LONGEST_DATAGRAM {
            return None;
        }
        if let Some(earlier) = self.incomplete.get(&key) {
            let expired = now.abs_diff(earlier.started) > REASSEMBLY_TIMEOUT;
            if !expired && earlier.fragments.get(&offset).is_some_and(|octets| octets == payload) {
                return None;
            }
            if expired || earlier.contradicts(fragment, payload) {
                give_up(self.remove(key));
            }
        }
        let datagram = self.incomplete.entry(key).or_insert_with(|| {
            self.serial += 1;
            self.by_age.insert(self.serial, key);
            let fragments = BTreeMap::new();
            IncompleteDatagram {
                source,
                destination,
                fragments,
                received: 0,
                length: None,
                serial: self.serial,
                started: now,
            }
        });
        datagram.fragments.insert(offset, payload.to_vec());
        datagram.received += payload.len();
        self.memory += payload.len() + OVERHEAD;
        if !fragment.more {
            datagram.length = Some(offset + payload.len());
        }
        if datagram.length == Some(datagram.received) {
            return Some(self.remove(key).fragments.into_values().collect::<Vec<_>>().concat());
        }
        while self.memory > self.limit {
            give_up(self.take_oldest().expect("only incomplete datagrams use memory"));
        }
        None
    }

    pub(super) fn take_oldest(&mut self) -> Option<IncompleteDatagram> {
        let (_, &key) = self.by_age.first_key_value()?;
        Some(self.remove(key))
    }

    fn remove(&mut self, key: DatagramKey) -> IncompleteDatagram {
        let datagram = self.incomplete.remove(&key).expect("callers have just found the key");
        self.by_age.remove(&datagram.serial);
        self.memory -= datagram.memory();
        datagram
    }
}
