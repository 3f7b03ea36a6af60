use std::os::fd::{AsRawFd, RawFd};

use crate::Settings;
use crate::frame::{self, BadFrame, Datagram};
use crate::program::Hook;
use crate::rings::{Part, Rings};

/// The largest IP packet, with its Ethernet and VLAN headers and an IPv6 header.
const LONGEST_FRAME: usize = 65535 + 22 + 40;

/// The AF_XDP socket of one receive queue. Its descriptor polls readable while datagrams wait.
pub struct Queue {
    rings: Rings,
    path: &'static str,
    capacity: u32,
    verify_checksums: bool,
    /// The parts so far of a packet that is longer than a frame.
    joined: Vec<u8>,
}

impl Queue {
    pub(crate) fn new(rings: Rings, hook: Hook, settings: &Settings) -> Queue {
        let path = match hook {
            Hook::Generic => "xdp-generic",
            Hook::Native if rings.is_zero_copy() => "xdp-zerocopy",
            Hook::Native => "xdp-copy",
        };
        let (capacity, verify_checksums) = (settings.frames, settings.verify_checksums);
        Queue { rings, path, capacity, verify_checksums, joined: Vec::with_capacity(LONGEST_FRAME) }
    }

    /// The way that datagrams really take: `xdp-zerocopy`, `xdp-copy` or `xdp-generic`.
    pub fn path(&self) -> &'static str {
        self.path
    }

    /// Visits up to `max` waiting datagrams, bad ones included, and returns how many. It never waits.
    #[inline]
    pub fn receive(&mut self, max: usize, mut visit: impl FnMut(Result<Datagram<'_>, BadFrame>)) -> usize {
        let Queue { rings, joined, verify_checksums, .. } = self;
        let mut visited = 0;
        while visited < max {
            let taken = rings.take(max - visited, |Part { mut bytes, is_last }| {
                if !is_last || !joined.is_empty() {
                    joined.extend_from_slice(&bytes[..bytes.len().min(LONGEST_FRAME - joined.len())]);
                    bytes = &joined[..];
                }
                if is_last {
                    visit(frame::parse(bytes, *verify_checksums));
                    visited += 1;
                    joined.clear();
                }
            });
            if taken == 0 {
                break;
            }
        }
        visited
    }

    /// The frames that wait in the RX ring.
    #[inline]
    pub fn backlog(&mut self) -> u32 {
        self.rings.backlog()
    }

    /// The frames that the RX ring holds.
    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    /// The datagrams that were steered here and found the ring full, since the queue was opened. A system call.
    pub fn drops(&self) -> u64 {
        self.rings.drops()
    }
}

impl AsRawFd for Queue {
    fn as_raw_fd(&self) -> RawFd {
        self.rings.as_raw_fd()
    }
}
