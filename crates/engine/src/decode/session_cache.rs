//! A session cache: all that one shard keeps of one session, with which it decodes that session's messages.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_config::{Device, Limits};
use flowfold_sys::{prefetch, prefetch_value};
use flowfold_wire::{Header, Malformed, Message, Set, SetKind, SflowParts, SflowSamples, Version, read_unsigned};

use super::bound_template::BoundTemplate;
use super::data_set::{DataSet, DataSets, SessionSnapshot, SetContext};
use super::guesses::{ExporterNotes, Guess};
use super::name_options::learn_names;
use super::names::NameTable;
use super::options;
use super::options_wait::{OptionsWait, RateWait, WaitTerms};
use super::repeats::{Novelty, RepeatFilter, WithheldCopies};
use super::sequence::MessageContents;
use super::session::Session;
use super::session_view::SessionView;
use super::sflow::{SflowRecords, SflowSet};
use super::template::RecordCount;
use super::template_sets::{ReleasedSets, read_template_set, wait_for_template};
use super::uptime::RebootDetector;
use crate::{Count, Counters};

/// An exporter's clock that is off by more than this is reported.
const CLOCK_TOLERANCE_MILLIS: u64 = 30_000;
/// Few routers use more templates than this in one session.
const PREFETCHED_TEMPLATES: usize = 4;

/// What the session caches of one decoder share.
pub(super) struct DecodeContext {
    pub(super) counters: Arc<Counters>,
    pub(super) limits: Limits,
    pub(super) names: Arc<NameTable>,
    pub(super) now: u64,
    /// Whether the messages come from files, and not from the network.
    pub(super) offline: bool,
    pub(super) rate_wait: RateWait,
    /// When the latest message arrived, which in files stands in for the time.
    pub(super) latest_arrival: u64,
    /// The octets of all that the caches hold back.
    pub(super) held_bytes: usize,
    /// This is set when options records have changed what is announced.
    pub(super) has_new_options: bool,
    pub(super) sflow: SflowRecords,
    pub(super) sflow_parts: SflowParts,
}

pub(super) struct SessionCache {
    pub(super) session: Arc<Session>,
    view: SessionView,
    /// This is `None` if every datagram counts, and for a stream, which repeats nothing.
    repeats: Option<Box<RepeatFilter>>,
    reader: DataSetReader,
    /// This cache's part of [`DecodeContext::held_bytes`].
    held_bytes: usize,
    /// In a capture, the second in which the rates were last checked for their age.
    aged_at: u64,
}

/// What reading a data set changes, apart from the view that it borrows.
#[derive(Default)]
struct DataSetReader {
    wait: OptionsWait,
    reboots: RebootDetector,
    /// The records that have been read of this message, and of the sets that it has released.
    records: usize,
}

/// Where a set's octets are.
#[derive(Clone, Copy)]
enum SetBytes<'a, 'b> {
    InMessage(&'a [u8]),
    /// The set has waited for its template.
    Waited(&'b [u8]),
}

impl SessionCache {
    pub(super) fn new(session: Arc<Session>, device: Device) -> Self {
        let may_repeat = session.key.origin.is_udp() && !device.keep_repeated_datagrams;
        if let Some(rate) = device.sampling_rate {
            session.exporter.notes.set_rate(rate.into());
        }
        let mut reader = DataSetReader::default();
        reader.wait.note_change();
        let view = SessionView::new(&session, device);
        Self { session, view, repeats: may_repeat.then(Box::default), reader, held_bytes: 0, aged_at: 0 }
    }

    #[inline(always)]
    pub(super) fn prefetch_session(&self) {
        prefetch_value::<Session>(&self.session);
        prefetch_value::<SessionSnapshot>(&self.view.snapshot);
        prefetch(self.view.bound.as_ptr());
        if let Some(repeats) = &self.repeats {
            prefetch_value::<RepeatFilter>(repeats);
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_bindings(&self) {
        prefetch(&raw const self.session.exporter.revision);
        prefetch(&raw const self.session.exporter.names_revision);
        prefetch_value::<ExporterNotes>(&self.view.snapshot.notes);
        self.view.bound.iter().take(PREFETCHED_TEMPLATES).for_each(|bound| prefetch_value::<BoundTemplate>(bound));
    }

    #[inline(always)]
    pub(super) fn prefetch_templates(&self) {
        self.view.bound.iter().take(PREFETCHED_TEMPLATES).for_each(|bound| bound.prefetch_parts());
    }

    /// Reads `message`, which is in `datagram`, unless that is a copy of an earlier one.
    #[inline]
    pub(super) fn receive<'a>(
        &mut self,
        message: &Message<'a>,
        datagram: &[u8],
        arrival: u64,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'a>,
    ) -> Result<(), Malformed> {
        decoder.latest_arrival = arrival;
        let sequence = message.header.sequence;
        if let Some(copies) = self.repeats.as_mut().and_then(|repeats| repeats.take_before(datagram)) {
            self.settle_copies(copies, sequence != 0, decoder, sets);
        }
        let outcome = match self.repeats.as_mut().map(|repeats| repeats.check(datagram, sequence, arrival)) {
            None | Some(Novelty::New) => self.read(message, arrival, decoder, sets),
            Some(Novelty::Withheld) => Ok(()),
            Some(Novelty::Repeat) => {
                self.count_repeats(1, decoder);
                Ok(())
            }
        };
        if self.held_bytes > 0 || self.is_holding() {
            if decoder.held_bytes > decoder.limits.waiting_memory / 2 {
                self.release_copies(true, decoder, sets);
            }
            self.release_flows(false, decoder, sets);
        }
        outcome
    }

    #[cold]
    fn settle_copies(
        &mut self,
        withheld: WithheldCopies,
        are_repeats: bool,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'_>,
    ) {
        if are_repeats {
            return self.count_repeats(withheld.copies, decoder);
        }
        let message = Message::parse(&withheld.bytes).expect("it was parsed when it came");
        let mut borrowing = DataSets::default();
        for _ in 0..withheld.copies {
            // A bad set has been reported for the first of these datagrams.
            _ = self.read(&message, withheld.arrival, decoder, &mut borrowing);
        }
        sets.append_copies(&borrowing);
    }

    #[cold]
    fn count_repeats(&self, copies: usize, decoder: &DecodeContext) {
        self.session.activity.lock().messages += copies as u64;
        let message = format_args!("{}: a datagram came more than once, and counts once", self.session.key.origin);
        decoder.counters.warn(Count::RepeatedDatagrams, copies, decoder.now, message);
    }

    /// Lets datagrams that come from now on count, even if they equal earlier ones.
    pub(super) fn forget_datagrams(&mut self, decoder: &mut DecodeContext, sets: &mut DataSets<'_>) {
        self.release_copies(true, decoder, sets);
        self.update_held_bytes(decoder);
        if let Some(repeats) = &mut self.repeats {
            **repeats = RepeatFilter::default();
        }
    }

    #[inline(always)]
    fn refresh(&mut self, sets: &mut DataSets<'_>) {
        if self.view.refresh(&self.session, sets) {
            self.reader.wait.note_change();
        }
    }

    /// Reads the sets up to the first that is malformed.
    #[inline(always)]
    fn read<'a>(
        &mut self,
        message: &Message<'a>,
        arrival: u64,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'a>,
    ) -> Result<(), Malformed> {
        let header = message.header;
        if let Some(samples) = message.samples() {
            return self.read_samples(samples, Header { export_time: arrival, ..header }, decoder, sets);
        }
        if decoder.offline && arrival / 1000 != self.aged_at {
            self.aged_at = arrival / 1000;
            self.session.exporter.expire_rates(|time| arrival.saturating_sub(time) > decoder.limits.template_lifetime);
        }
        self.view.earn(decoder.now, 1);
        let mut released = ReleasedSets::new();
        let mut contents = MessageContents::default();
        let mut is_counted = true;
        let mut outcome = Ok(());
        for set in message.sets() {
            self.refresh(sets);
            match set {
                Ok(Set { kind: SetKind::Data { template }, body }) => {
                    let context = SetContext::new(header, template, arrival);
                    is_counted &= self.read_data_set(context, body, &mut contents, decoder, sets);
                }
                Ok(set) => contents.templates += self.read_other_set(set, &mut released, decoder, sets),
                Err(fault) => outcome = Err(fault),
            }
        }
        if !released.is_empty() {
            self.read_released(released, decoder, sets);
        }
        self.note_message(header, arrival, (is_counted && outcome.is_ok()).then_some(contents), decoder);
        outcome
    }

    #[inline(never)]
    fn read_samples(
        &mut self,
        samples: SflowSamples<'_>,
        header: Header,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'_>,
    ) -> Result<(), Malformed> {
        let outcome =
            decoder.sflow.read(samples, decoder.sflow_parts, &self.session.key.origin, &decoder.counters, decoder.now);
        for set @ SflowSet { template_id, template, .. } in decoder.sflow.sets() {
            let bytes = set.bytes();
            let at = self.view.find_or_bind(&self.session, *template_id, template);
            let (bound, session) = (&self.view.bound[at], &self.view.snapshot);
            let (context, records) =
                (&SetContext::new(header, *template_id, header.export_time), bytes.len() / template.shortest);
            sets.join_copy(&DataSet { template: &bound.template, bound, session, context, bytes, records });
            self.reader.records += records;
        }
        decoder.counters.add_unshared(Count::FlowRecords, self.reader.records);
        if !decoder.sflow.drop_reports.is_empty() {
            let drops = &mut self.session.activity.lock().agent_drops;
            decoder.sflow.drop_reports.iter().for_each(|&report| drops.note(report));
        }
        // sFlow numbers its datagrams, which the sequence tracker finds by any way of counting if each has one record.
        let contents = MessageContents { flows: 1, ..MessageContents::default() };
        self.note_message(header, header.export_time, Some(contents), decoder);
        outcome
    }

    #[inline(always)]
    fn note_message(
        &mut self,
        header: Header,
        arrival: u64,
        contents: Option<MessageContents>,
        decoder: &DecodeContext,
    ) {
        if let Some(repeats) = self.repeats.as_mut().filter(|_| contents.is_none_or(|contents| contents.flows > 0)) {
            repeats.note_flows();
        }
        let has_address = self.session.key.origin.address().is_some();
        let skew = header.export_time.wrapping_sub(arrival) as i64;
        if skew.unsigned_abs() > CLOCK_TOLERANCE_MILLIS && has_address && !self.view.snapshot.device.arrival_time {
            self.view.snapshot.notes.guess(Guess::Clock, 1);
        }
        let activity = &mut *self.session.activity.lock();
        activity.messages += 1;
        activity.records += std::mem::take(&mut self.reader.records) as u64;
        (activity.last_seen, activity.skew) = (decoder.now, skew);
        // A Kafka partition interleaves the sequences of many producers, and nothing reports a file's.
        if has_address && header.version != Version::V1 {
            activity.sequence.note(header.sequence, header.export_time, contents);
        }
    }

    /// Reads a set that is not a data set, and returns the number of its template records. Flows that waited for those
    /// are added to `released`, to be decoded last, so that the message's options records apply to them.
    #[cold]
    fn read_other_set(
        &mut self,
        set: Set<'_>,
        released: &mut ReleasedSets,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'_>,
    ) -> u32 {
        if set.kind == SetKind::Reserved {
            let message = format_args!("{}: skipped a set with a reserved id", self.session.key.origin);
            decoder.counters.warn(Count::ReservedSet, 1, decoder.now, message);
            return 0;
        }
        let options = set.kind == SetKind::OptionsTemplates;
        let read = read_template_set(&self.session, options, set.body, &decoder.limits, &decoder.counters, decoder.now);
        if read.has_new && (options || !read.released.is_empty()) {
            self.reader.wait.expect_options();
        }
        if options {
            self.read_released(read.released, decoder, sets);
        } else {
            released.extend(read.released);
        }
        read.records
    }

    #[cold]
    fn read_released(&mut self, released: ReleasedSets, decoder: &mut DecodeContext, sets: &mut DataSets<'_>) {
        let was_holding = self.reader.wait.is_holding();
        for (template, set) in released {
            self.refresh(sets);
            let bound = self.view.bind(&self.session, set.template_id, &template);
            let context = SetContext::new(set.header, set.template_id, set.arrival);
            self.reader.read((&self.session, &self.view), &bound, context, SetBytes::Waited(&set.bytes), decoder, sets);
        }
        if !was_holding {
            self.reader.wait.restart_clock(decoder.latest_arrival);
        }
    }

    /// Adds the set's records to `contents`. Returns false if it has to wait for its template.
    #[inline(always)]
    fn read_data_set<'a>(
        &mut self,
        context: SetContext,
        bytes: &'a [u8],
        contents: &mut MessageContents,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'a>,
    ) -> bool {
        let arrived;
        let bound = match self.view.find(&self.session, context.template_id) {
            Some(at) => &self.view.bound[at],
            None if bytes.is_empty() => return true,
            None => {
                let Some(template) = wait_for_template(&self.session, &context, bytes, &decoder.counters, decoder.now)
                else {
                    return false;
                };
                self.refresh(sets);
                arrived = self.view.bind(&self.session, context.template_id, &template);
                &arrived
            }
        };
        let records =
            self.reader.read((&self.session, &self.view), bound, context, SetBytes::InMessage(bytes), decoder, sets);
        let is_options = bound.template.definition.scope.is_some();
        *(if is_options { &mut contents.options } else { &mut contents.flows }) += records as u32;
        true
    }

    #[inline]
    pub(super) fn is_holding(&self) -> bool {
        self.reader.wait.is_holding() || self.repeats.as_ref().is_some_and(|repeats| repeats.is_withholding())
    }

    /// Releases what has got its options or has waited long enough, or with `force` everything.
    #[cold]
    pub(super) fn release_waiting(&mut self, force: bool, decoder: &mut DecodeContext, sets: &mut DataSets<'_>) {
        if force || !decoder.offline {
            self.release_copies(force, decoder, sets);
        }
        self.release_flows(force, decoder, sets);
    }

    fn release_copies(&mut self, force: bool, decoder: &mut DecodeContext, sets: &mut DataSets<'_>) {
        if let Some(copies) = self.repeats.as_mut().and_then(|repeats| repeats.take_overdue(decoder.now, force)) {
            self.settle_copies(copies, false, decoder, sets);
        }
    }

    #[cold]
    fn release_flows(&mut self, force: bool, decoder: &mut DecodeContext, sets: &mut DataSets<'_>) {
        self.view.earn(decoder.now, 0);
        if force || decoder.held_bytes > decoder.limits.waiting_memory / 2 {
            self.view.forgive_debt();
        }
        self.refresh(sets);
        self.update_held_bytes(decoder);
        let metadata = self.view.snapshot.metadata.clone();
        let terms = WaitTerms {
            metadata: &metadata,
            now: if decoder.offline { decoder.latest_arrival } else { decoder.now },
            file_limit: decoder.offline.then_some(decoder.limits.waiting_time),
            rate_wait: decoder.rate_wait,
            all_held: decoder.held_bytes,
            force: force || decoder.held_bytes > decoder.limits.waiting_memory / 2,
        };
        let rebind = |bound: &BoundTemplate| self.view.bind(&self.session, bound.id, &bound.template);
        let outcome = self.reader.wait.update(&terms, rebind);
        let exporter = &self.session.exporter;
        exporter.notes.guess(Guess::LaterRate, outcome.got_later_rate.into());
        exporter.notes.guess(Guess::MissedRate, outcome.missed_rate.into());
        exporter.has_unscaled_flows.fetch_or(outcome.lack_rate, Relaxed);
        if let Some(released) = outcome.released {
            sets.append_copies(&released);
            self.update_held_bytes(decoder);
        }
    }

    fn update_held_bytes(&mut self, decoder: &mut DecodeContext) {
        let withheld = self.repeats.as_ref().map_or(0, |repeats| repeats.memory());
        let before = std::mem::replace(&mut self.held_bytes, self.reader.wait.memory() + withheld);
        decoder.held_bytes = decoder.held_bytes - before + self.held_bytes;
    }
}

impl DataSetReader {
    /// Adds a set to `sets`, or holds it back. Returns the number of its records.
    #[inline(always)]
    fn read<'a>(
        &mut self,
        (session, view): (&Session, &SessionView),
        bound: &Arc<BoundTemplate>,
        mut context: SetContext,
        source: SetBytes<'a, '_>,
        decoder: &mut DecodeContext,
        sets: &mut DataSets<'a>,
    ) -> usize {
        let (SetBytes::InMessage(bytes) | SetBytes::Waited(bytes)) = source;
        let template = &bound.template;
        let count = template.count(bytes);
        let is_options = template.definition.scope.is_some();
        let has_flows = !is_options && count.records > 0;
        let uptime = template.uptime.filter(|_| has_flows && context.header.uptime.is_none());
        let lacks_boot_time =
            uptime.is_some_and(|field| self.lacks_boot_time(session, bound, bytes, field, &mut context));

        let set =
            DataSet { template, bound, session: &view.snapshot, context: &context, bytes, records: count.records };
        if is_options {
            self.learn(session, &set, decoder);
        }
        if let Some(field) = bound.rates().selector_field().filter(|_| has_flows) {
            self.wait.note_selectors(&set, field);
        }
        let is_held = has_flows
            && self.wait.may_hold(lacks_boot_time, context.outdated_boot_time)
            && self.wait.hold(&set, lacks_boot_time, decoder.rate_wait, matches!(source, SetBytes::Waited(_)));
        match source {
            _ if is_held => {}
            SetBytes::InMessage(bytes) => sets.push(&set, bytes),
            SetBytes::Waited(_) => sets.push_copy(&set),
        }
        self.records += count.records;
        decoder
            .counters
            .add_unshared(if is_options { Count::OptionsRecords } else { Count::FlowRecords }, count.records);
        if count.cut || count.zero_records > 0 || bound.is_refused {
            report_oddities(&set, count, decoder);
        }
        count.records
    }

    /// Judges by a set's first record, and notes in `context` a boot time that a reboot has outdated.
    #[inline]
    fn lacks_boot_time(
        &mut self,
        session: &Session,
        bound: &BoundTemplate,
        bytes: &[u8],
        uptime: usize,
        context: &mut SetContext,
    ) -> bool {
        let field = |field| bound.template.field_of_first(bytes, field);
        let Some(boot) = bound.boot_time(0, field) else { return true };
        let announced_at = || session.exporter.last_announced_boot(boot);
        let is_outdated =
            self.reboots.is_outdated(boot, read_unsigned(field(uptime)), context.header.export_time, announced_at);
        if is_outdated {
            context.outdated_boot_time = boot;
        }
        is_outdated
    }

    #[cold]
    fn learn(&mut self, session: &Session, set: &DataSet<'_>, decoder: &mut DecodeContext) {
        let revision = session.exporter.revision.load(Relaxed);
        let outcome = options::learn(session, set);
        decoder.has_new_options |= session.exporter.revision.load(Relaxed) != revision;
        if outcome.denies_sampling {
            self.wait.give_up_rate();
        }
        report_refused_options(set, outcome.refused, decoder);
        let now = if decoder.offline { set.context.arrival } else { decoder.now };
        learn_names(&decoder.names, &session.exporter, set, &decoder.counters, now);
    }
}

#[cold]
fn report_oddities(set: &DataSet<'_>, count: RecordCount, decoder: &DecodeContext) {
    decoder.counters.add(Count::ZeroRecords, count.zero_records);
    let message = format_args!("{}: a record of template {} runs past its set", set.session.origin, set.bound.id);
    decoder.counters.warn(Count::CutRecord, count.cut.into(), decoder.now, message);
    report_refused_options(set, set.bound.is_refused.into(), decoder);
}

fn report_refused_options(set: &DataSet<'_>, refused: usize, decoder: &DecodeContext) {
    let message = format_args!(
        "{}: too many rates or types, or too many changes to them; see limits.template_memory",
        set.session.origin
    );
    decoder.counters.warn(Count::RefusedOptions, refused, decoder.now, message);
}
