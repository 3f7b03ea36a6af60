//! A ring or a socket that a shard reads datagrams from.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flowfold_engine::{Decoder, Origin, SetSink};
use flowfold_io::UdpReceiver;
use flowfold_numa::wall_clock;
use flowfold_wire::Throttle;
use flowfold_xdp::{BadFrame, Queue};

use crate::figures::{Runs, Timing};

pub(super) enum Port {
    Ring { queue: Box<Queue>, busy_poll: bool },
    Socket(Box<UdpReceiver>),
}

/// Written by the shard that reads the source.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct SourceBoard {
    pub(super) id: u32,
    pub(super) cpu: usize,
    pub(super) is_ring: bool,
    /// Frames of a ring, octets of a socket.
    pub(super) capacity: u64,
    pub(super) received: AtomicU64,
    pub(super) backlog: AtomicU64,
    pub(super) drops: AtomicU64,
    pub(super) bad_frames: AtomicU64,
    pub(super) bad_checksums: AtomicU64,
}

pub(super) struct Source {
    port: Port,
    /// In a row.
    full_batches: usize,
    pub(super) board: Arc<SourceBoard>,
}

/// When a pass began: by the wall clock in milliseconds, and by the monotonic one in nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) wall: u64,
    pub(super) monotonic: u64,
}

impl Source {
    pub(super) fn new(port: Port, id: u32, cpu: usize) -> Self {
        let (is_ring, capacity) = match &port {
            Port::Ring { queue, .. } => (true, queue.capacity().into()),
            Port::Socket(socket) => (false, socket.buffer() as u64),
        };
        Self {
            port,
            full_batches: 0,
            board: Arc::new(SourceBoard { id, cpu, is_ring, capacity, ..SourceBoard::default() }),
        }
    }

    pub(super) fn descriptor(&self) -> RawFd {
        match &self.port {
            Port::Ring { queue, .. } => queue.as_raw_fd(),
            Port::Socket(socket) => socket.as_raw_fd(),
        }
    }

    pub(super) fn polls_busily(&self) -> bool {
        matches!(self.port, Port::Ring { busy_poll: true, .. })
    }

    /// The longest that it can be left alone: the time in which a million datagrams a second would fill it.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_micros(if self.board.is_ring { self.board.capacity } else { self.board.capacity / 1500 })
    }

    /// Whether more than an eighth of a ring waits. A socket does not tell: it is behind once it has not run dry for a while.
    pub(super) fn is_behind(&mut self) -> bool {
        let Port::Ring { queue, .. } = &mut self.port else { return self.full_batches >= 4 };
        let backlog = queue.backlog().into();
        self.board.backlog.store(backlog, Relaxed);
        backlog > self.board.capacity / 8
    }

    pub(super) fn post_drops(&self) {
        let drops = match &self.port {
            Port::Ring { queue, .. } => queue.drops(),
            Port::Socket(socket) => socket.drops(),
        };
        static THROTTLE: Throttle = Throttle::new();
        if self.board.drops.swap(drops, Relaxed) < drops && THROTTLE.admits(wall_clock()) {
            let (what, setting) = if self.board.is_ring { ("ring", "frames") } else { ("socket", "buffer") };
            tracing::warn!(
                "{what} {} overflowed, and has dropped {drops} datagrams; see the input's `{setting}`, and workers.cpus",
                self.board.id
            );
        }
    }

    /// Decodes about `most` datagrams, or all that wait if they are fewer, and returns how many.
    #[inline]
    pub(super) fn receive(
        &mut self,
        most: usize,
        now: Moment,
        decoder: &mut Decoder,
        sink: &mut impl SetSink,
        waits: &mut Timing,
    ) -> usize {
        let board = &*self.board;
        let mut accept = |source, destination, payload: &[u8]| {
            decoder.accept(Origin::Datagram { source, destination }, payload, Some(now.wall), sink);
        };
        let mut received = 0;
        match &mut self.port {
            Port::Ring { queue, .. } => {
                let mut waits = Runs::new(waits);
                received = queue.receive(most, |frame| match frame {
                    Ok(datagram) => {
                        datagram.arrived.inspect(|&arrived| waits.record(now.monotonic.saturating_sub(arrived)));
                        accept(datagram.source, datagram.destination, datagram.payload);
                    }
                    Err(fault) => count_bad_frame(board, fault, now.wall),
                });
            }
            Port::Socket(socket) => loop {
                let some = socket.receive(|datagram| accept(datagram.source, datagram.destination, datagram.payload));
                received += some;
                if some == 0 || received >= most {
                    break;
                }
            },
        }
        self.full_batches = if received >= most { self.full_batches + 1 } else { 0 };
        if received > 0 {
            board.received.fetch_add(received as u64, Relaxed);
        }
        received
    }
}

#[cold]
fn count_bad_frame(board: &SourceBoard, fault: BadFrame, now: u64) {
    static THROTTLE: Throttle = Throttle::new();
    let (counter, what) = match fault {
        BadFrame::Length => (&board.bad_frames, "lengths do not fit its frame"),
        BadFrame::Checksum => (&board.bad_checksums, "checksum is wrong"),
    };
    counter.fetch_add(1, Relaxed);
    if THROTTLE.admits(now) {
        tracing::warn!("queue {}: lost a datagram whose {what}", board.id);
    }
}
