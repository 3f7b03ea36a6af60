//! Data sets, each with all that is needed to read it, so that any thread can normalise it.

use std::ops::Range;
use std::sync::{Arc, Once};

use flowfold_config::Device;
use flowfold_wire::Header;

use super::bound_template::BoundTemplate;
use super::guesses::ExporterNotes;
use super::names::KnownNames;
use super::origin::Origin;
use super::session::SessionMetadata;
use super::template::CompiledTemplate;

/// The most that a list of data sets spends on snapshots that are out of date.
pub(super) const MOST_OUTDATED_BYTES: usize = 64 << 20;

/// A session as it was when a set was decoded.
#[derive(Clone)]
pub(crate) struct SessionSnapshot {
    pub(crate) origin: Origin,
    pub(crate) device: Device,
    pub(crate) metadata: Arc<SessionMetadata>,
    pub(crate) notes: Arc<ExporterNotes>,
    pub(crate) names: KnownNames,
}

impl SessionSnapshot {
    /// Roughly the octets that the snapshot keeps alive after its session has changed.
    pub(super) fn memory(&self) -> usize {
        const TEMPLATE_BYTES: usize = 32;
        const TYPE_BYTES: usize = 256;
        let SessionMetadata { templates, types, .. } = &*self.metadata;
        templates.len() * TEMPLATE_BYTES + types.len() * TYPE_BYTES
    }
}

/// What a set's message says about it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SetContext {
    /// The sequence number is set to zero, so that the messages of a burst have equal headers.
    pub(crate) header: Header,
    pub(crate) template_id: u16,
    pub(crate) arrival: u64,
    /// The boot time from before a reboot that these flows follow, or zero.
    pub(crate) outdated_boot_time: u64,
}

impl SetContext {
    #[inline(always)]
    pub(super) fn new(header: Header, template_id: u16, arrival: u64) -> Self {
        Self { header: Header { sequence: 0, ..header }, template_id, arrival, outdated_boot_time: 0 }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct DataSet<'a> {
    pub(crate) template: &'a Arc<CompiledTemplate>,
    pub(crate) bound: &'a Arc<BoundTemplate>,
    pub(crate) session: &'a Arc<SessionSnapshot>,
    pub(crate) context: &'a SetContext,
    pub(crate) bytes: &'a [u8],
    /// How many whole records the bytes hold.
    pub(crate) records: usize,
}

impl DataSet<'_> {
    #[inline]
    pub(crate) fn is_options(&self) -> bool {
        self.template.definition.scope.is_some()
    }
}

/// What the decoder makes of some messages: their data sets, in order.
///
/// Exporters send in bursts, so neighbouring sets that differ only in their records are listed together.
#[derive(Default)]
pub struct DataSets<'a> {
    bursts: Vec<Burst>,
    bodies: Vec<SetBody<'a>>,
    /// Each pair is held once for many sets, as threads would contend for the reference counts if each set had its own.
    templates: Vec<SessionTemplate>,
    /// The records of sets that have outlived their messages.
    copies: Vec<u8>,
    /// The memory that the messages lie in, if that is contiguous.
    buffer: &'a [u8],
    /// See [`Self::note_outdated`].
    outdated_bytes: usize,
}

struct SessionTemplate {
    bound: Arc<BoundTemplate>,
    session: Arc<SessionSnapshot>,
}

impl SessionTemplate {
    #[inline(always)]
    fn describes(&self, set: &DataSet<'_>) -> bool {
        Arc::ptr_eq(&self.bound, set.bound) && Arc::ptr_eq(&self.session, set.session)
    }
}

/// Neighbouring sets that differ only in their records.
struct Burst {
    /// An index into [`DataSets::templates`].
    template: usize,
    context: SetContext,
    bodies: Range<usize>,
}

struct SetBody<'a> {
    location: BodyLocation<'a>,
    records: usize,
}

enum BodyLocation<'a> {
    InMessage(&'a [u8]),
    Copied(Range<usize>),
}

impl<'a> DataSets<'a> {
    /// Makes room for one set from each of `messages`. Sets that lie within `buffer` are quicker to read.
    pub fn with_capacity(messages: usize, buffer: &'a [u8]) -> Self {
        Self { bodies: Vec::with_capacity(messages), buffer, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.bursts.iter().map(|burst| burst.bodies.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.bursts.is_empty()
    }

    pub(crate) fn buffer(&self) -> &'a [u8] {
        self.buffer
    }

    /// The indexes of one burst's sets, for [`Self::get`]. Returns `None` after the last burst.
    #[inline(always)]
    pub(crate) fn burst(&self, burst: usize) -> Option<Range<usize>> {
        self.bursts.get(burst).map(|burst| burst.bodies.clone())
    }

    #[inline(always)]
    pub(crate) fn get(&self, burst: usize, index: usize) -> DataSet<'_> {
        self.set_in(&self.bursts[burst], index)
    }

    /// A set's bytes, and the number of its records.
    #[inline(always)]
    pub(crate) fn body(&self, index: usize) -> (&[u8], usize) {
        let body = &self.bodies[index];
        match &body.location {
            BodyLocation::InMessage(bytes) => (bytes, body.records),
            BodyLocation::Copied(range) => (&self.copies[range.clone()], body.records),
        }
    }

    #[inline(always)]
    fn set_in<'s>(&'s self, burst: &'s Burst, index: usize) -> DataSet<'s> {
        let SessionTemplate { bound, session } = &self.templates[burst.template];
        let (bytes, records) = self.body(index);
        DataSet { template: &bound.template, bound, session, context: &burst.context, bytes, records }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = DataSet<'_>> {
        self.bursts.iter().flat_map(move |burst| burst.bodies.clone().map(move |index| self.set_in(burst, index)))
    }

    /// Adds a set without copying it. `bytes` are `set.bytes`, borrowed for as long as this list lives.
    #[inline(always)]
    pub(super) fn push(&mut self, set: &DataSet<'_>, bytes: &'a [u8]) {
        self.push_body(set, BodyLocation::InMessage(bytes));
    }

    pub(super) fn push_copy(&mut self, set: &DataSet<'_>) {
        let start = self.copies.len();
        self.copies.extend_from_slice(set.bytes);
        self.push_body(set, BodyLocation::Copied(start..self.copies.len()));
    }

    /// As [`Self::push_copy`] for a set without padding, but it lengthens the last set if that is like this one.
    #[inline]
    pub(super) fn join_copy(&mut self, set: &DataSet<'_>) {
        let burst = self.bursts.last().filter(|last| self.is_continued_by(last, set));
        match self.bodies.last_mut().filter(|_| burst.is_some()) {
            Some(SetBody { location: BodyLocation::Copied(range), records }) => {
                self.copies.extend_from_slice(set.bytes);
                (range.end, *records) = (self.copies.len(), *records + set.records);
            }
            _ => self.push_copy(set),
        }
    }

    #[inline(always)]
    fn is_continued_by(&self, last: &Burst, set: &DataSet<'_>) -> bool {
        last.bodies.end == self.bodies.len()
            && self.templates[last.template].describes(set)
            && last.context == *set.context
    }

    pub(super) fn append_copies(&mut self, other: &DataSets<'_>) {
        for set in other.iter() {
            self.push_copy(&set);
        }
    }

    #[inline(always)]
    fn push_body(&mut self, set: &DataSet<'_>, location: BodyLocation<'a>) {
        let index = self.bodies.len();
        let is_continued = self.bursts.last().is_some_and(|last| self.is_continued_by(last, set));
        self.bodies.push(SetBody { location, records: set.records });
        match self.bursts.last_mut() {
            Some(last) if is_continued => last.bodies.end += 1,
            _ => self.begin_burst(set, index),
        }
    }

    fn begin_burst(&mut self, set: &DataSet<'_>, index: usize) {
        /// How far back to look for a template that is held already.
        const RECENT: usize = 64;
        let held = (0..self.templates.len()).rev().take(RECENT).find(|&at| self.templates[at].describes(set));
        let template = held.unwrap_or_else(|| {
            self.templates.push(SessionTemplate { bound: set.bound.clone(), session: set.session.clone() });
            self.templates.len() - 1
        });
        self.bursts.push(Burst { template, context: *set.context, bodies: index..index + 1 });
    }

    /// Each change to a session copies its templates and types, and the sets from before it keep the old copy alive. Past
    /// [`MOST_OUTDATED_BYTES`], those sets move on to the `new` snapshot, so that many changes cannot fill memory.
    pub(super) fn note_outdated(&mut self, old: &Arc<SessionSnapshot>, new: &Arc<SessionSnapshot>) {
        if Arc::strong_count(old) == 1 {
            return;
        }
        self.outdated_bytes += old.memory();
        if self.outdated_bytes > MOST_OUTDATED_BYTES {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!(
                    "{}: so many types change at once that records may get one announced just after them",
                    new.origin
                );
            });
            for held in self.templates.iter_mut().filter(|held| Arc::ptr_eq(&held.session, old)) {
                held.session = new.clone();
            }
        }
    }

    /// Moves the bursts whose first set `is_wanted` to `other`, as copies.
    pub(crate) fn move_to(&mut self, other: &mut DataSets<'_>, mut is_wanted: impl FnMut(&DataSet<'_>) -> bool) {
        for burst in std::mem::take(&mut self.bursts) {
            if is_wanted(&self.set_in(&burst, burst.bodies.start)) {
                for index in burst.bodies.clone() {
                    other.push_copy(&self.set_in(&burst, index));
                }
            } else {
                self.bursts.push(burst);
            }
        }
    }

    /// The most octets that the list keeps alive.
    pub(super) fn memory(&self) -> usize {
        let snapshots = self.templates.last().map_or(0, |held| held.session.memory()) * self.templates.len();
        snapshots + self.copies.len() + size_of_val(&self.bodies[..]) + size_of_val(&self.bursts[..])
    }

    pub(super) fn replace_bindings(&mut self, mut replace: impl FnMut(&BoundTemplate) -> Arc<BoundTemplate>) {
        for held in &mut self.templates {
            held.bound = replace(&held.bound);
        }
    }
}
