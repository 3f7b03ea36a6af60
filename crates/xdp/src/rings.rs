//! Every frame is always in one place: the fill ring, the kernel, the RX ring, or the batch that `take` is reading.

use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};
use std::{io, ptr, thread};

use flowfold_numa::prefetch_all;
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{FillQueue, FrameDesc, RxQueue, Socket, Umem};

use crate::{Error, Settings};

/// The kernel leaves this much of each frame ahead of the packet.
pub(crate) const HEADROOM: u32 = 256;
const BATCH: usize = 64;
const FRAMES_AHEAD: usize = 2;
/// The kernel frees a closed socket's queue a little after its process has gone.
const REBIND_PATIENCE: Duration = Duration::from_secs(3);
const BUSY_POLL_MICROSECONDS: libc::c_int = 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Binding {
    pub(crate) zero_copy: bool,
    pub(crate) multi_buffer: bool,
}

/// A packet, or one part of a packet that is longer than a frame.
pub(crate) struct Part<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) is_last: bool,
}

/// Locked memory for one socket's frames.
pub(crate) struct Frames {
    umem: Umem,
    descriptors: Vec<FrameDesc>,
    ring_size: QueueSize,
}

impl Frames {
    pub(crate) fn new(settings: &Settings) -> Result<Frames, Error> {
        let (count, ring_size) = NonZeroU32::new(settings.frames)
            .zip(QueueSize::new(settings.frames).ok())
            .ok_or(Error::Setting("`frames` must be a power of two"))?;
        let config = FrameSize::new(settings.frame_size)
            .ok()
            .and_then(|size| UmemConfig::builder().frame_size(size).fill_queue_size(ring_size).build().ok())
            .ok_or(Error::Setting("`frame_size` must be 2048 or 4096"))?;
        let bytes = u64::from(settings.frames) * u64::from(settings.frame_size);
        // A mapping of huge pages can be given back only in whole pages.
        let on_huge_pages = (settings.huge_pages && bytes.is_multiple_of(flowfold_numa::Block::BYTES as u64))
            .then(|| Umem::new(config, count, true).ok());
        let created = on_huge_pages.flatten().map_or_else(|| Umem::new(config, count, false), Ok);
        let (umem, descriptors) = created.map_err(|error| match system_cause(&error) {
            cause if cause.raw_os_error() == Some(libc::ENOBUFS) => {
                Error::LockedMemory { mebibytes: bytes.div_ceil(1 << 20) }
            }
            cause if cause.raw_os_error() == Some(libc::EAFNOSUPPORT) => Error::NoSockets,
            cause => Error::during("create an AF_XDP socket and its frames")(cause),
        })?;
        Ok(Frames { umem, descriptors, ring_size })
    }

    /// May be tried again with another binding if it fails. Once it has succeeded, `self` has no frames left.
    pub(crate) fn bind(&mut self, interface: &str, queue: u32, binding: Binding) -> io::Result<Rings> {
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags |= if binding.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        flags.set(BindFlags::XDP_USE_SG, binding.multi_buffer);
        let config = SocketConfig::builder()
            .rx_queue_size(self.ring_size)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        let interface = interface.parse()?;
        let deadline = Instant::now() + REBIND_PATIENCE;
        let (_transmit, receive, fill_and_completion) = loop {
            // SAFETY: with its program load inhibited, libxdp has no program to free twice.
            match unsafe { Socket::new(config, &self.umem, &interface, queue) }.map_err(|error| system_cause(&error)) {
                Err(cause) if cause.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(20));
                }
                result => break result?,
            }
        };
        let (mut fill, _completion) = fill_and_completion.ok_or_else(|| io::Error::other("the frames are in use"))?;
        // SAFETY: the frames are this UMEM's, and nothing else has them. The ring has a slot for each.
        unsafe { fill.produce(&std::mem::take(&mut self.descriptors)) };
        Ok(Rings {
            receive,
            fill,
            umem: self.umem.clone(),
            batch: Box::new([FrameDesc::default(); _]),
            busy_poll: false,
        })
    }
}

fn system_cause(error: &dyn std::error::Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}

pub(crate) struct Rings {
    receive: RxQueue,
    fill: FillQueue,
    umem: Umem,
    batch: Box<[FrameDesc; BATCH]>,
    busy_poll: bool,
}

impl Rings {
    /// Lends up to `max` received frames to `visit`, then gives them back to the kernel. Returns how many.
    #[inline]
    pub(crate) fn take(&mut self, max: usize, mut visit: impl FnMut(Part<'_>)) -> usize {
        // SAFETY: the descriptors are only written to, and the ring belongs to this UMEM.
        let count = unsafe { self.receive.consume(&mut self.batch[..max.min(BATCH)]) };
        let batch = &self.batch[..count];
        batch.iter().take(FRAMES_AHEAD).for_each(|frame| self.prefetch(frame));
        for (at, frame) in batch.iter().enumerate() {
            if let Some(ahead) = batch.get(at + FRAMES_AHEAD) {
                self.prefetch(ahead);
            }
            // SAFETY: the kernel has handed the frame over, and does not get it back until the borrow has ended.
            let bytes = unsafe { self.umem.data(frame) }.contents();
            visit(Part { bytes, is_last: !frame.has_more_frames() });
        }
        // SAFETY: the frames are this UMEM's and no longer borrowed. The ring has a slot for every frame.
        let returned = unsafe { self.fill.produce(batch) };
        debug_assert_eq!(returned, count);
        if self.fill.needs_wakeup() || (self.busy_poll && count == 0) {
            self.run_driver();
        }
        count
    }

    #[inline(always)]
    fn prefetch(&self, frame: &FrameDesc) {
        // SAFETY: as in `take`, which is the only caller.
        let bytes = unsafe { self.umem.data(frame) }.contents();
        prefetch_all(bytes.as_ptr(), bytes.len());
    }

    /// A zero-copy driver that ran out of frames sleeps until it is asked, and a busy-polled one runs only when asked.
    #[cold]
    fn run_driver(&self) {
        // SAFETY: a read of no octets writes nothing.
        unsafe { libc::recv(self.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    }

    pub(crate) fn enable_busy_poll(&mut self) -> io::Result<()> {
        for (option, value) in [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, BUSY_POLL_MICROSECONDS),
            (libc::SO_BUSY_POLL_BUDGET, BATCH as libc::c_int),
        ] {
            let (pointer, size) = (ptr::from_ref(&value).cast(), size_of_val(&value) as libc::socklen_t);
            // SAFETY: the value is as long as the call is told.
            if unsafe { libc::setsockopt(self.as_raw_fd(), libc::SOL_SOCKET, option, pointer, size) } != 0 {
                return Err(io::Error::last_os_error());
            }
        }
        self.busy_poll = true;
        Ok(())
    }

    pub(crate) fn is_zero_copy(&self) -> bool {
        let (mut flags, mut size) = (0u32, size_of::<u32>() as libc::socklen_t);
        // SAFETY: `flags` is as long as the call is told. On failure it stays zero.
        unsafe {
            libc::getsockopt(self.as_raw_fd(), libc::SOL_XDP, libc::XDP_OPTIONS, (&raw mut flags).cast(), &mut size)
        };
        flags & libc::XDP_OPTIONS_ZEROCOPY != 0
    }

    #[inline]
    pub(crate) fn backlog(&mut self) -> u32 {
        self.receive.nb_avail_exact()
    }

    pub(crate) fn drops(&self) -> u64 {
        self.receive.fd().xdp_statistics().map_or(0, |counts| counts.rx_dropped() + counts.rx_ring_full())
    }
}

impl AsRawFd for Rings {
    fn as_raw_fd(&self) -> RawFd {
        self.receive.fd().as_raw_fd()
    }
}
