//! Carries out a load plan: appends a chunk of records to a batch, a column at a time.

use std::net::IpAddr;
use std::ops::Range;

use flowfold_wire::{Version, ie, read_unsigned};

use super::input::LoadInput;
use super::names::NameCache;
use super::plan::{Load, UniflowPlan};
use super::sampled_packet::SampledPacket;
use super::scaling::Scaling;
use super::{firewall, identity, totals};
use crate::Count;
use crate::batch::{BATCH, Batch, Column, END, Fit, OCTETS, STANDARD, START, ValueKind, float_word};
use crate::decode::{ExporterId, Rate};

/// What is worked out once for each record of a chunk, if its plan needs it.
pub(super) struct Loader {
    scaling: Scaling,
    is_v6: [bool; BATCH],
    packets: Vec<SampledPacket>,
    names: NameCache,
}

impl Loader {
    pub(super) fn new(scale_sampling: bool) -> Self {
        Self {
            scaling: Scaling::new(scale_sampling),
            is_v6: [false; BATCH],
            packets: Vec::new(),
            names: NameCache::default(),
        }
    }

    /// The batch must have room for the chunk once for each uniflow.
    #[inline(always)]
    pub(super) fn append(&mut self, input: &LoadInput<'_>, batch: &mut Batch) {
        self.scaling.prepare(input);
        if input.plan.both_versions.is_some() || input.plan.frame.is_some() {
            self.read_packets_and_versions(input);
        }
        for uniflow in &input.plan.uniflows {
            let rows = batch.len..batch.len + input.chunk.len;
            batch.len = rows.end;
            uniflow.unpacking.unpack(input.chunk, &mut batch.columns, rows.start);
            let [start, end, octets, packets, ..] = &mut batch.columns[..] else {
                unreachable!("every batch has the standard columns")
            };

            uniflow.times.load(
                input.set,
                input.chunk,
                uniflow.unpacking.fills(START) && uniflow.unpacking.fills(END),
                [&mut start.vectors[0], &mut end.vectors[0]],
                rows.clone(),
            );
            if !input.plan.has_totals {
                let [starts, ends] = [&mut start.vectors[0][rows.clone()], &mut end.vectors[0][rows.clone()]];
                uniflow.times.keep_to_active_timeout(input.set, input.chunk, starts, ends);
            }
            if !uniflow.is_plain {
                self.load_rest(input, uniflow, batch, rows);
            } else if self.scaling.is_needed() {
                [octets, packets]
                    .into_iter()
                    .for_each(|counts| self.scaling.apply(&mut counts.vectors[0][rows.clone()], input));
            }
        }
    }

    /// Loads what unpacking has left to do of all columns but the times.
    #[inline(always)]
    fn load_rest(&mut self, input: &LoadInput<'_>, uniflow: &UniflowPlan, batch: &mut Batch, rows: Range<usize>) {
        let [start, end, octets, packets, others @ ..] = &mut batch.columns[..] else {
            unreachable!("every batch has the standard columns")
        };
        let starts = &mut start.vectors[0][rows.clone()];
        let ends = &mut end.vectors[0][rows.clone()];
        for (which, column) in [&mut *octets, &mut *packets].into_iter().enumerate() {
            if !uniflow.unpacking.fills(OCTETS + which) {
                self.load(&uniflow.counters[which], input, uniflow, column, rows.clone());
            }
        }
        let mut counts = [&mut octets.vectors[0][rows.clone()], &mut packets.vectors[0][rows.clone()]];
        if uniflow.reverse {
            batch.any_discarded = true;
            for (record, discarded) in batch.discarded[rows.clone()].iter_mut().enumerate() {
                *discarded = counts[0][record] | counts[1][record] == 0;
            }
        }
        if let Some(events) = &uniflow.firewall {
            firewall::take_increases(events, input, uniflow, &mut counts, starts, ends);
        } else if uniflow.has_totals() {
            totals::take_increases(input, uniflow, &mut counts, starts, ends);
        }
        counts.iter_mut().for_each(|counts| self.scaling.apply(counts, input));

        for (at, (load, column)) in uniflow.loads.iter().zip(others).enumerate() {
            let is_filled = uniflow.unpacking.fills(STANDARD.len() + at);
            match load {
                Load::Field(_) if is_filled => {}
                Load::Counter(_) if is_filled => self.scaling.apply(&mut column.vectors[0][rows.clone()], input),
                &Load::Standard(standard) => {
                    let vector = [&*starts, &*ends, &*counts[0], &*counts[1]][standard];
                    let absent = [None, None, Some(&octets.absent), Some(&packets.absent)][standard];
                    let is_absent = |record| absent.is_some_and(|absent| absent[rows.start + record]);
                    fill_with(column, rows.clone(), |record| (!is_absent(record)).then_some(vector[record]));
                }
                Load::Duration => fill_with(column, rows.clone(), |record| Some(ends[record] - starts[record])),
                Load::OctetsPerPacket => fill_with(column, rows.clone(), |record| {
                    let known = counts[1][record] > 0 && !octets.absent[rows.start + record];
                    known.then(|| float_word(counts[0][record] as f64 / counts[1][record] as f64))
                }),
                Load::Name(load) => {
                    self.names.fill(load, (input.set, input.chunk), column, rows.clone(), input.counters)
                }
                _ => self.load(load, input, uniflow, column, rows.clone()),
            }
        }
    }

    /// The sampling rate of a record of the last chunk, whether or not its counters have been scaled by it.
    pub(super) fn rate(&self, record: usize) -> Rate {
        self.scaling.rate(record)
    }

    fn read_packets_and_versions(&mut self, input: &LoadInput<'_>) {
        let chunk = input.chunk;
        if let Some((field, has_ethernet)) = input.plan.frame {
            self.packets.clear();
            let size = input.plan.template.find_number(ie::dataLinkFrameSize);
            self.packets.extend((0..chunk.len).map(|record| {
                let size = size.map_or(0, |size| read_unsigned(chunk.field_bytes(size, record)));
                SampledPacket::parse(chunk.field_bytes(field, record), has_ethernet, size)
            }));
        }
        let Some(both) = &input.plan.both_versions else { return };
        let mut words = [0; BATCH];
        let [has_v4, has_v6] = both.endpoints.each_ref().map(|fields| {
            let mut any = [false; BATCH];
            for &field in fields {
                let mut note = |words: &[u64]| any.iter_mut().zip(words).for_each(|(any, &word)| *any |= word != 0);
                chunk.numbers(field, &mut words[..chunk.len]);
                note(&words[..chunk.len]);
                if chunk.length(field) == Some(16) {
                    chunk.gather::<8>(field, 0, &mut words[..chunk.len]);
                    note(&words[..chunk.len]);
                }
            }
            any
        });
        if let Some(field) = both.version {
            chunk.numbers(field, &mut words[..chunk.len]);
        }
        for (record, is_v6) in self.is_v6[..chunk.len].iter_mut().enumerate() {
            *is_v6 = match (has_v4[record], has_v6[record], both.version.map(|_| words[record])) {
                (v4, v6, _) if v4 != v6 => v6,
                (_, _, Some(version @ (4 | 6))) => version == 6,
                // A tunnel has addresses of both versions. As with a repeated element, the first in the record counts.
                (both_set, _, _) => both_set && both.endpoints[1][0] < both.endpoints[0][0],
            };
        }
    }

    #[inline(always)]
    fn load(&self, load: &Load, input: &LoadInput<'_>, uniflow: &UniflowPlan, column: &mut Column, rows: Range<usize>) {
        match *load {
            Load::Field(field) => read_field(input, field, column, rows),
            _ => self.load_other(load, input, uniflow, column, rows),
        }
    }

    fn load_other(
        &self,
        load: &Load,
        input: &LoadInput<'_>,
        uniflow: &UniflowPlan,
        column: &mut Column,
        rows: Range<usize>,
    ) {
        let chunk = input.chunk;
        let context = input.set.context;
        let is_float = column.kind == ValueKind::Float;
        match *load {
            Load::Absent | Load::Standard(_) | Load::Duration | Load::OctetsPerPacket | Load::Name(_) => {
                column.set_absent(rows)
            }
            Load::Constant(word) => column.vectors[0][rows].fill(word),
            Load::Domain => column.vectors[0][rows].fill(context.header.domain.into()),
            Load::Field(field) | Load::Total(field) => read_field(input, field, column, rows),
            Load::Counter(field) => {
                read_field(input, field, column, rows.clone());
                self.scaling.apply(&mut column.vectors[0][rows], input);
            }
            Load::OfVersion { field, v6 } => {
                read_field(input, field, column, rows.clone());
                let is_other = || self.is_v6.iter().map(|&is_v6| is_v6 != v6);
                for vector in &mut column.vectors {
                    vector[rows.clone()]
                        .iter_mut()
                        .zip(is_other())
                        .for_each(|(word, other)| *word = if other { 0 } else { *word });
                }
                column.absent[rows].iter_mut().zip(is_other()).for_each(|(absent, other)| *absent |= other);
                column.any_absent = true;
            }
            Load::EitherVersion { fields, endpoint } => read_each_record(input, column, rows, |record| {
                let [v4, v6] = fields.map(|field| chunk.field_bytes(field, record));
                let flow_is_v6 = input.plan.both_versions.is_some() && self.is_v6[record];
                let takes_v6 = if endpoint || is_zero(v4) == is_zero(v6) { flow_is_v6 } else { is_zero(v4) };
                if takes_v6 { v6 } else { v4 }
            }),
            Load::Flows(field) => fill_with(column, rows, |record| {
                // Part of a split aggregate can stand for zero flows. NetFlow has no such records, so there a zero
                // comes from a device that does not fill the field in.
                let flows = read_unsigned(chunk.field_bytes(field, record))
                    .max((context.header.version != Version::Ipfix).into());
                Some(if is_float { float_word(flows as f64) } else { flows })
            }),
            Load::OppositeDirection(field) => {
                fill_with(column, rows, |record| match chunk.field_bytes(field, record) {
                    [] => None,
                    bytes => {
                        Some(read_unsigned(bytes)).filter(|&direction| direction <= 1).map(|direction| 1 - direction)
                    }
                })
            }
            Load::IpVersion => fill_with(column, rows, |record| Some(if self.is_v6[record] { 6 } else { 4 })),
            Load::FrameAddress(side) => put_addresses(column, rows, |record| self.packets[record].addresses[side]),
            Load::Exporter => fill_with_address(column, rows, input.set.session.origin.address()),
            Load::FrameNumber(index) => fill_with(column, rows, |record| self.packets[record].number(index)),
            Load::FrameOctets(size) => fill_with(column, rows, |record| {
                let frame_size = || size.map(|field| read_unsigned(chunk.field_bytes(field, record)));
                self.packets[record].number(SampledPacket::IP_LENGTH).filter(|&length| length > 0).or_else(frame_size)
            }),
            Load::Identity => {
                let identity = uniflow.identity.hasher(input.set, chunk, uniflow.reverse);
                rows.enumerate()
                    .for_each(|(record, row)| [column.vectors[0][row], column.vectors[1][row]] = identity(record));
            }
            Load::Point(ref fields) => {
                let stream = if let ExporterId::Stream(id) = input.set.session.origin.exporter_id() { id } else { 0 };
                column.vectors[1][rows.clone()].fill(stream);
                let point = identity::hasher(input.set, chunk, fields, false);
                fill_with(column, rows, |record| Some(point(record)[0]));
            }
        }
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |any, byte| any | byte) == 0
}

#[inline(always)]
fn read_field(input: &LoadInput<'_>, field: usize, column: &mut Column, rows: Range<usize>) {
    let chunk = input.chunk;
    match (column.kind, chunk.length(field), &mut column.vectors[..]) {
        (ValueKind::Unsigned { bits }, Some(length), [vector]) if 8 * length <= bits as usize => {
            chunk.numbers(field, &mut vector[rows])
        }
        (ValueKind::V4, Some(4), [vector]) => chunk.gather::<4>(field, 0, &mut vector[rows]),
        _ => read_wide_field(input, field, column, rows),
    }
}

fn read_wide_field(input: &LoadInput<'_>, field: usize, column: &mut Column, rows: Range<usize>) {
    let chunk = input.chunk;
    match (column.kind, chunk.length(field), &mut column.vectors[..]) {
        // Some devices send a field wider than its type. Its values nearly always fit all the same.
        (ValueKind::Unsigned { bits }, Some(..=8), [vector]) => {
            chunk.numbers(field, &mut vector[rows.clone()]);
            if vector[rows.clone()].iter().fold(0, |all, word| all | word).unbounded_shr(bits) != 0 {
                read_each_record(input, column, rows, |record| chunk.field_bytes(field, record));
            }
        }
        (ValueKind::Address, Some(4), [high, low, version]) => {
            high[rows.clone()].fill(0);
            chunk.gather::<4>(field, 0, &mut low[rows.clone()]);
            version[rows].fill(0);
        }
        (ValueKind::V6 | ValueKind::Address, Some(16), [high, low, version @ ..]) => {
            chunk.gather::<8>(field, 0, &mut high[rows.clone()]);
            chunk.gather::<8>(field, 8, &mut low[rows.clone()]);
            version.iter_mut().for_each(|version| version[rows.clone()].fill(1));
        }
        _ => read_each_record(input, column, rows, |record| chunk.field_bytes(field, record)),
    }
}

fn read_each_record<'a>(
    input: &LoadInput<'_>,
    column: &mut Column,
    rows: Range<usize>,
    bytes_of: impl Fn(usize) -> &'a [u8],
) {
    let mut cut = 0;
    let mut unfit = 0;
    for (record, row) in rows.enumerate() {
        let fit = column.set_with(row, |kind, words| kind.read(bytes_of(record), words));
        cut += usize::from(fit == Fit::Cut);
        unfit += usize::from(fit == Fit::Unfit);
    }
    if cut + unfit > 0 {
        let origin = input.set.session.origin;
        let template_id = input.set.context.template_id;
        let message = format_args!("{origin}, template {template_id}: a text was cut to limits.text_length");
        input.counters.warn(Count::CutText, cut, input.now, message);
        let message = format_args!(
            "{origin}, template {template_id}: a field that a rule reads does not fit its type, and counts as absent; \
             give a vendor's element its type under `elements`"
        );
        input.counters.warn(Count::UnfitValues, unfit, input.now, message);
    }
}

/// Fills a one-word column. A value that is too large for the column saturates.
fn fill_with(column: &mut Column, rows: Range<usize>, word: impl Fn(usize) -> Option<u64>) {
    let largest = u64::MAX >> (64 - column.kind.bits(0));
    for (record, row) in rows.enumerate() {
        match word(record) {
            Some(word) => column.vectors[0][row] = word.min(largest),
            None => column.set_absent(row..row + 1),
        }
    }
}

fn fill_with_address(column: &mut Column, rows: Range<usize>, address: Option<IpAddr>) {
    let mut words = [0; 3];
    if address.is_none_or(|address| column.kind.put_address(address, &mut words) == Fit::Empty) {
        return column.set_absent(rows);
    }
    column.vectors.iter_mut().zip(words).for_each(|(vector, word)| vector[rows.clone()].fill(word));
}

fn put_addresses(column: &mut Column, rows: Range<usize>, address: impl Fn(usize) -> Option<IpAddr>) {
    for (record, row) in rows.enumerate() {
        column.set_with(row, |kind, words| {
            address(record).map_or(Fit::Empty, |address| kind.put_address(address, words))
        });
    }
}
