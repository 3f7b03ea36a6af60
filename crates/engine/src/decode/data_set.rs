//! A data set with all that is needed to read it, so that any thread can.

use std::ops::Range;
use std::sync::Arc;

use flowfold_config::Device;
use flowfold_wire::Header;

use super::sampling::{Rate, Rates};
use super::session::{Known, Origin};
use super::{Shape, Tally};

/// A session, as one reader last saw it.
pub(crate) struct Peer {
    pub(crate) origin: Origin,
    pub(crate) device: Device,
    pub(crate) known: Arc<Known>,
    pub(crate) rates: Arc<Rates>,
}

/// What differs from one set to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Context {
    pub(crate) header: Header,
    pub(crate) template: u16,
    pub(crate) arrival: u64,
    pub(crate) boot_time: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct DataSet<'a> {
    pub(crate) shape: &'a Arc<Shape>,
    pub(crate) peer: &'a Arc<Peer>,
    pub(crate) context: &'a Context,
    pub(crate) bytes: &'a [u8],
}

/// Where a [`super::Decoder`] sends data sets.
pub trait SetSink {
    fn flows(&mut self, set: DataSet<'_>) -> Tally;

    fn options(&mut self, _set: DataSet<'_>) {}
}

impl DataSet<'_> {
    #[inline]
    pub fn tally(&self) -> Tally {
        self.shape.count(self.bytes)
    }

    /// The rate of a flow whose record states none.
    #[inline(always)]
    pub(crate) fn rate(&self, sampler: Option<u64>, interface: Option<u64>) -> Option<Rate> {
        let (Peer { device, known, rates, .. }, header) = (&**self.peer, &self.context.header);
        Rate::one_in(header.sampling.into())
            .or_else(|| {
                rates.find(&known.rates, header.domain, [sampler, interface, Some(self.context.template.into())])
            })
            .or_else(|| Rate::one_in(device.default_sampling_rate?.into()))
    }
}

/// How far back a queue looks for a template that it holds already.
const RECENT: usize = 64;

/// Data sets put by for later, or for another thread.
#[derive(Default)]
pub struct SetQueue {
    sets: Vec<Queued>,
    /// Held once for many sets: threads that count references for each would fight over the counts.
    shared: Vec<(Arc<Shape>, Arc<Peer>)>,
    copies: Vec<u8>,
    /// A buffer's address and length.
    borrowed: (usize, usize),
}

struct Queued {
    /// An index into [`SetQueue::shared`].
    shared: usize,
    context: Context,
    range: Range<usize>,
    copied: bool,
}

impl SetQueue {
    /// Until the next [`Self::drain`], which must be given this same buffer, sets within it are not copied.
    pub fn borrow_from(&mut self, buffer: &[u8]) {
        self.borrowed = (buffer.as_ptr().addr(), buffer.len());
    }

    #[inline]
    pub fn push(&mut self, set: DataSet<'_>) {
        let start = set.bytes.as_ptr().addr().wrapping_sub(self.borrowed.0);
        let copied = start >= self.borrowed.1;
        let start = if copied { self.copies.len() } else { start };
        if copied {
            self.copies.extend_from_slice(set.bytes);
        }
        let is_same = |(shape, peer): &(_, _)| Arc::ptr_eq(shape, set.shape) && Arc::ptr_eq(peer, set.peer);
        let last = self.sets.last().map(|last| last.shared).filter(|&last| is_same(&self.shared[last]));
        let recent = || (0..self.shared.len()).rev().take(RECENT).find(|&at| is_same(&self.shared[at]));
        let shared = last.or_else(recent).unwrap_or_else(|| {
            self.shared.push((set.shape.clone(), set.peer.clone()));
            self.shared.len() - 1
        });
        let range = start..start + set.bytes.len();
        self.sets.push(Queued { shared, context: *set.context, range, copied });
    }

    pub fn len(&self) -> usize {
        self.sets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    pub(crate) fn memory(&self) -> usize {
        self.copies.len() + self.sets.len() * size_of::<Queued>()
    }

    pub(crate) fn set_boot_time(&mut self, boot_time: Option<u64>) {
        self.sets.iter_mut().for_each(|set| set.context.boot_time = boot_time);
    }

    pub fn drain(&mut self, buffer: &[u8], sink: &mut impl SetSink) {
        for Queued { shared, context, range, copied } in &self.sets {
            let (shape, peer) = &self.shared[*shared];
            let bytes = if *copied { &self.copies[range.clone()] } else { &buffer[range.clone()] };
            sink.flows(DataSet { shape, peer, context, bytes });
        }
        self.sets.clear();
        if self.shared.len() > RECENT {
            self.shared.clear();
        }
        self.copies.clear();
        self.borrowed = (0, 0);
    }
}
