//! Turns the flow samples of one sFlow datagram into data sets.

use std::sync::Arc;

use flowfold_wire::{FlowSample, Malformed, SFLOW_RECORD_ROOM, SflowParts, SflowSample, SflowSamples};
use foldhash::HashMap;

use super::agent_drops::DropReport;
use super::origin::Origin;
use super::template::CompiledTemplate;
use crate::{Count, Counters};

/// Real agents come to a few dozen. Past this, all are forgotten and made again.
const MOST_TEMPLATES: usize = 512;

/// The records of one template.
pub(super) struct SflowSet {
    pub(super) template_id: u16,
    pub(super) template: Arc<CompiledTemplate>,
    /// The records take the first `length` octets of this.
    room: Vec<u8>,
    length: usize,
}

impl SflowSet {
    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.room[..self.length]
    }
}

/// One decoder's working space.
#[derive(Default)]
pub(super) struct SflowRecords {
    sets: Vec<SflowSet>,
    /// Each template id's place in `sets`.
    places: HashMap<u16, usize>,
    /// The last sample's template id and place, which the next one is likely to share.
    last: Option<(u16, usize)>,
    /// The places of the last datagram's sets.
    filled: Vec<usize>,
    /// The last datagram's samples that tell of drops.
    pub(super) drop_reports: Vec<DropReport>,
}

impl SflowRecords {
    /// Reads all samples that are whole. Fails if any is not.
    #[inline]
    pub(super) fn read(
        &mut self,
        samples: SflowSamples<'_>,
        parts: SflowParts,
        origin: &Origin,
        counters: &Counters,
        now: u64,
    ) -> Result<(), Malformed> {
        // Each set of parts has a reader of its own, which has no code for the others.
        let read = match parts.0 {
            0 => Self::read_parts::<0>,
            1 => Self::read_parts::<1>,
            2 => Self::read_parts::<2>,
            3 => Self::read_parts::<3>,
            4 => Self::read_parts::<4>,
            5 => Self::read_parts::<5>,
            6 => Self::read_parts::<6>,
            _ => Self::read_parts::<{ SflowParts::ALL.0 }>,
        };
        read(self, samples, origin, counters, now)
    }

    #[inline(never)]
    fn read_parts<const PARTS: u8>(
        &mut self,
        mut samples: SflowSamples<'_>,
        origin: &Origin,
        counters: &Counters,
        now: u64,
    ) -> Result<(), Malformed> {
        self.clear();
        let mut outcome = Ok(());
        for sample in &mut samples {
            match sample {
                SflowSample::Flow { data, is_expanded } => {
                    outcome = outcome.and(self.add::<PARTS>(data, is_expanded, origin, counters, now));
                }
                SflowSample::Counters => counters.add_unshared(Count::SflowCounterSamples, 1),
                SflowSample::DropNotice => counters.add_unshared(Count::SflowDropNotices, 1),
                SflowSample::Unknown => counters.add_unshared(Count::SflowOtherSamples, 1),
                SflowSample::CutOff => outcome = Err(Malformed::BadSample),
            }
        }
        if samples.rest().iter().any(|&octet| octet != 0) {
            let warning = format_args!("{origin}: a datagram goes on after its last sample; the rest is ignored");
            counters.warn(Count::TrailingOctets, 1, now, warning);
        }
        outcome
    }

    fn clear(&mut self) {
        /// One long datagram for each template must not leave each set with room for another.
        const MOST_KEPT_OCTETS: usize = 16 << 10;
        for place in self.filled.drain(..) {
            let set = &mut self.sets[place];
            set.length = 0;
            set.room.truncate(MOST_KEPT_OCTETS);
            set.room.shrink_to(MOST_KEPT_OCTETS);
        }
        self.drop_reports.clear();
        if self.sets.len() > MOST_TEMPLATES {
            *self = Self::default();
        }
    }

    #[inline(always)]
    fn add<const PARTS: u8>(
        &mut self,
        data: &[u8],
        is_expanded: bool,
        origin: &Origin,
        counters: &Counters,
        now: u64,
    ) -> Result<(), Malformed> {
        let mut sample = FlowSample::parse(data, is_expanded).ok_or(Malformed::BadSample)?;
        sample.keep(SflowParts(PARTS));
        let FlowSample { source, sequence, drops, unknown_records, bad_records, .. } = sample;
        if drops > 0 {
            self.drop_reports.push(DropReport { source, sequence, drops });
        }
        if unknown_records > 0 {
            counters.add_unshared(Count::SflowUnknownRecords, unknown_records as usize);
        }
        if bad_records > 0 {
            let warning = format_args!("{origin}: a record of an sFlow sample is too short, and is left out");
            counters.warn(Count::SflowBadRecords, bad_records as usize, now, warning);
        }
        if !sample.has_packet() {
            counters.add_unshared(Count::SflowOtherSamples, 1);
            return Ok(());
        }
        let template_id = sample.template_id();
        let place = match self.last {
            Some((last_id, place)) if last_id == template_id => place,
            _ => self.place_of(template_id, data, is_expanded, SflowParts(PARTS)),
        };
        let set = &mut self.sets[place];
        if set.length == 0 {
            self.filled.push(place);
        }
        if set.room.len() < set.length + SFLOW_RECORD_ROOM {
            set.room.resize(set.length + SFLOW_RECORD_ROOM, 0);
        }
        set.length += sample.write_record(set.room[set.length..].first_chunk_mut().expect("room has been made"));
        Ok(())
    }

    /// It parses the sample again if need be, as a reference to the caller's would keep that out of the registers.
    #[inline(never)]
    fn place_of(&mut self, template_id: u16, data: &[u8], is_expanded: bool, parts: SflowParts) -> usize {
        let place = *self.places.entry(template_id).or_insert_with(|| {
            let mut sample = FlowSample::parse(data, is_expanded).expect("the caller has parsed it");
            sample.keep(parts);
            let template = Arc::new(CompiledTemplate::new(sample.template()));
            self.sets.push(SflowSet { template_id, template, room: Vec::new(), length: 0 });
            self.sets.len() - 1
        });
        self.last = Some((template_id, place));
        place
    }

    /// The sets of the datagram that was read last.
    #[inline]
    pub(super) fn sets(&self) -> impl Iterator<Item = &SflowSet> {
        self.filled.iter().map(|&place| &self.sets[place])
    }
}
