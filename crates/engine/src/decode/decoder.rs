//! Parses messages, and finds the session that each belongs to.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::*;

use flowfold_config::{Device, Exporters};
use flowfold_sys::prefetch_value;
use flowfold_wire::{Message, SflowParts, Version};
use foldhash::HashMap;

use super::data_set::DataSets;
use super::options_wait::RateWait;
use super::origin::{Origin, SessionKey};
use super::session_cache::{DecodeContext, SessionCache};
use super::session_table::SessionTable;
use super::sflow::SflowRecords;
use crate::{Count, Counters};

/// One datagram, or one message of a stream or a file.
#[derive(Clone, Copy)]
pub struct RawMessage<'a> {
    pub origin: Origin,
    pub bytes: &'a [u8],
    /// When the message arrived, in Unix milliseconds. Without this, the export time stands in.
    pub arrival: Option<u64>,
}

/// One thread's decoder. It keeps a session cache for each session that it has used from the [`SessionTable`].
pub struct Decoder {
    sessions: Arc<SessionTable>,
    exporters: Exporters,
    caches: Vec<(SessionKey, SessionCache)>,
    /// The position in `caches` for each key as it arrives, before any source port is ignored.
    index: HashMap<SessionKey, usize>,
    /// The place in `caches` that is tried first.
    last: usize,
    seen_removals: u64,
    context: DecodeContext,
}

impl Decoder {
    /// `offline` is for files, in which data may wait as long as there is room.
    pub fn new(sessions: &Arc<SessionTable>, exporters: &Exporters, counters: &Arc<Counters>, offline: bool) -> Self {
        Self {
            sessions: sessions.clone(),
            exporters: exporters.clone(),
            caches: Vec::new(),
            index: HashMap::default(),
            last: 0,
            seen_removals: 0,
            context: DecodeContext {
                counters: counters.clone(),
                limits: sessions.limits,
                names: sessions.names.clone(),
                now: 0,
                offline,
                held_bytes: 0,
                rate_wait: RateWait::Never,
                latest_arrival: 0,
                has_new_options: false,
                sflow: SflowRecords::default(),
                sflow_parts: SflowParts::ALL,
            },
        }
    }

    /// Until this is called, no flow waits for its sampling rate.
    pub fn set_rate_wait(&mut self, rate_wait: RateWait) {
        self.context.rate_wait = rate_wait;
    }

    /// Until this is called, sFlow samples get all their fields.
    pub fn set_sflow_parts(&mut self, parts: SflowParts) {
        self.context.sflow_parts = parts;
    }

    pub fn set_time(&mut self, now: u64) {
        self.context.now = now;
    }

    pub fn set_exporters(&mut self, exporters: &Exporters, sets: &mut DataSets<'_>) {
        if *exporters != self.exporters {
            self.exporters = exporters.clone();
            self.drop_caches(|_, _| true, sets);
        }
    }

    /// Adds the data sets of `messages` to `sets`, along with earlier ones that these messages make readable.
    #[inline]
    pub fn decode<'a>(&mut self, messages: impl IntoIterator<Item = RawMessage<'a>>, sets: &mut DataSets<'a>) {
        const AT_ONCE: usize = 32;
        let mut messages = messages.into_iter();
        let mut group = Vec::with_capacity(AT_ONCE);
        let mut places = Vec::with_capacity(AT_ONCE);
        loop {
            group.extend(messages.by_ref().take(AT_ONCE));
            if group.is_empty() {
                return;
            }
            self.find_caches(&group, &mut places);
            self.prefetch_sessions(&places);
            for (message, place) in group.drain(..).zip(places.drain(..)) {
                self.last = place;
                self.decode_message(message, sets);
            }
        }
    }

    /// Lists the place in `caches` that each message is likely to need.
    #[inline]
    fn find_caches(&self, messages: &[RawMessage<'_>], places: &mut Vec<usize>) {
        let mut last = (None, self.last);
        places.extend(messages.iter().map(|raw| {
            let key = Message::parse(raw.bytes).ok().map(|message| SessionKey::of(raw.origin, &message));
            if key != last.0 {
                last = (key, key.and_then(|key| self.index.get(&key).copied()).unwrap_or(last.1));
            }
            last.1
        }));
    }

    /// The tables push the sessions of many routers out of the CPU's caches. Fetching them together, one level of
    /// pointers at a time, spares each message a chain of misses.
    #[inline]
    fn prefetch_sessions(&self, places: &[usize]) {
        let caches = || places.chunk_by(usize::eq).filter_map(|same| self.caches.get(same[0]));
        caches().for_each(prefetch_value);
        caches().for_each(|(_, cache)| cache.prefetch_session());
        caches().for_each(|(_, cache)| cache.prefetch_bindings());
        caches().for_each(|(_, cache)| cache.prefetch_templates());
    }

    #[inline]
    fn decode_message<'a>(&mut self, raw: RawMessage<'a>, sets: &mut DataSets<'a>) {
        let RawMessage { origin, bytes, arrival } = raw;
        let message = match Message::parse(bytes) {
            Ok(message) => message,
            Err(_) if !self.allows(origin.address()) => {
                self.refuse(Count::NotAllowed, origin);
                return;
            }
            Err(fault) => {
                self.count_lost(fault.into(), origin, &fault);
                return;
            }
        };
        let key = SessionKey::of(origin, &message);
        let is_current =
            |(own, cache): &(SessionKey, SessionCache)| *own == key && !cache.session.is_stale.load(Relaxed);
        if !self.caches.get(self.last).is_some_and(is_current) {
            let known = self.index.get(&key).copied().filter(|&at| is_current(&self.caches[at]));
            match known.map_or_else(|| self.open(key, sets), Ok) {
                Ok(at) => self.last = at,
                Err(cause) => {
                    self.refuse(cause, origin);
                    return;
                }
            }
        }
        let arrival = arrival.unwrap_or(message.header.export_time);
        let (_, cache) = &mut self.caches[self.last];
        match cache.receive(&message, bytes, arrival, &mut self.context, sets) {
            Ok(()) => self.context.counters.add_unshared(Count::Messages, 1),
            Err(fault) => {
                self.count_lost(fault.into(), origin, &format_args!("{fault}; what came before that was read"))
            }
        }
        // Files have no timer, and these options may be for the flows of another session.
        if self.context.offline && std::mem::take(&mut self.context.has_new_options) {
            self.release_waiting(false, sets);
        }
        if bytes[message.length()..].iter().any(|&byte| byte != 0) {
            let warning = format_args!("{origin}: a datagram goes on after its message; the rest is ignored");
            self.context.counters.warn(Count::TrailingOctets, 1, self.context.now, warning);
        }
    }

    #[cold]
    fn count_lost(&self, cause: Count, origin: Origin, why: &dyn std::fmt::Display) {
        self.context.counters.warn(cause, 1, self.context.now, format_args!("{origin}: lost a message: {why}"));
    }

    #[cold]
    fn refuse(&self, cause: Count, origin: Origin) {
        let why = match cause {
            Count::NotAllowed => "exporters.allow does not list its sender",
            _ => "limits.sessions or limits.sessions_per_exporter is reached",
        };
        self.count_lost(cause, origin, &why);
    }

    fn allows(&self, address: Option<IpAddr>) -> bool {
        address.is_none_or(|address| self.exporters.allows(address))
    }

    /// An sFlow agent has the settings of its own address, or else those of its sender's.
    fn device(&self, key: SessionKey) -> Device {
        let covering = |address| self.exporters.devices.iter().find(|(net, _)| net.contains(&address));
        let found = [key.origin.address(), key.origin.sender()].into_iter().flatten().find_map(covering);
        let mut device = found.map_or(self.exporters.defaults, |&(_, device)| device);
        if key.version == Version::Sflow {
            device.little_endian_rate = Some(false);
        }
        device
    }

    #[cold]
    fn open(&mut self, key: SessionKey, sets: &mut DataSets<'_>) -> Result<usize, Count> {
        if !self.allows(key.origin.sender()) {
            return Err(Count::NotAllowed);
        }
        let device = self.device(key);
        let mut table_key = key;
        // Without templates there is nothing to keep apart.
        let ignores_port = device.ignore_source_port || key.version.fixed_record_length().is_some();
        if ignores_port && let Origin::Datagram { source, .. } = &mut table_key.origin {
            source.set_port(0);
        }
        let session = self.sessions.session(table_key, self.context.now, &self.context.counters);
        let cache = SessionCache::new(session.ok_or(Count::SessionLimit)?, device);
        if self.caches.len() >= 2 * self.context.limits.sessions {
            // Only a flood gets here. The session table has all that the caches do, so dropping them loses nothing.
            self.drop_caches(|_, _| true, sets);
        }
        self.index.insert(key, self.caches.len());
        self.caches.push((key, cache));
        Ok(self.caches.len() - 1)
    }

    fn drop_caches(&mut self, mut unwanted: impl FnMut(&SessionKey, &SessionCache) -> bool, sets: &mut DataSets<'_>) {
        for at in (0..self.caches.len()).rev() {
            let (key, cache) = &self.caches[at];
            if unwanted(key, cache) {
                let (key, mut cache) = self.caches.swap_remove(at);
                cache.release_waiting(true, &mut self.context, sets);
                if self.index.get(&key) == Some(&at) {
                    self.index.remove(&key);
                }
                if let Some((moved, _)) = self.caches.get(at)
                    && let Some(entry) = self.index.get_mut(moved).filter(|entry| **entry == self.caches.len())
                {
                    *entry = at;
                }
            }
        }
    }

    /// Forgets the sessions and templates of a connection or a file that has ended.
    pub fn close(&mut self, origin: Origin, sets: &mut DataSets<'_>) {
        self.drop_caches(|key, _| key.origin == origin, sets);
        if self.context.offline {
            // A capture that is named twice counts twice, however short it is.
            for (_, cache) in &mut self.caches {
                cache.forget_datagrams(&mut self.context, sets);
            }
        }
        self.sessions.end_sessions(origin, self.context.now, &self.context.counters);
    }

    /// Releases the flows that have waited long enough for options, or with `all` every flow that waits, and drops
    /// the caches of ended sessions. Call it about once a second.
    pub fn expire(&mut self, all: bool, sets: &mut DataSets<'_>) {
        self.release_waiting(all, sets);
        let removals = self.sessions.removals.load(Acquire);
        if std::mem::replace(&mut self.seen_removals, removals) != removals {
            self.drop_caches(|_, cache| cache.session.is_stale.load(Relaxed), sets);
        }
    }

    fn release_waiting(&mut self, all: bool, sets: &mut DataSets<'_>) {
        if self.context.held_bytes > 0 {
            for (_, cache) in self.caches.iter_mut().filter(|(_, cache)| cache.is_holding()) {
                cache.release_waiting(all, &mut self.context, sets);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use flowfold_config::Limits;
    use flowfold_wire::{ElementId, FieldSpec, MessageWriter, Template, ie, put_template};

    use super::super::data_set::MOST_OUTDATED_BYTES;
    use super::*;

    /// Decodes messages that each have one options record, whose first field counts up, and one flow.
    fn flood(messages: u32, options: &[(ElementId, u32)], limits: Limits, check: impl Fn(&DataSets<'_>, &Counters)) {
        let message = |number: u32| {
            let mut writer = MessageWriter::new(1500);
            let flow = [(ie::ingressInterface, 0)];
            for (id, fields, scope) in [(256, options, Some(1)), (257, &flow[..], None)] {
                let specs = fields.iter().map(|&(element, _)| FieldSpec { element, length: 4 }).collect();
                let mut template = Vec::new();
                let template_set = put_template(&mut template, id, &Template { fields: specs, scope });
                let values = [number].into_iter().chain(fields[1..].iter().map(|&(_, value)| value));
                assert!(writer.push(template_set, &template));
                assert!(writer.push(id, &Vec::from_iter(values.flat_map(u32::to_be_bytes))));
            }
            writer.finish(0, 0, 1, <[u8]>::to_vec)
        };
        let messages: Vec<_> = (1..=messages).map(message).collect();
        let counters = Arc::default();
        let mut decoder = Decoder::new(&SessionTable::new(limits), &Exporters::default(), &counters, false);
        let mut sets = DataSets::default();
        let origin = Origin::Stream { id: 0, peer: None };
        decoder.decode(messages.iter().map(|bytes| RawMessage { origin, bytes, arrival: None }), &mut sets);
        check(&sets, &counters);
    }

    #[test]
    fn a_flood_of_types_does_not_keep_a_copy_of_the_session_for_each() {
        let options =
            [(ie::informationElementId, 0), (ie::privateEnterpriseNumber, 9), (ie::informationElementDataType, 1)];
        flood(1500, &options, Limits::default(), |sets, _| {
            // Until the limit, each set has the session as it was.
            let flows = sets.iter().filter(|set| !set.is_options());
            let known_types: Vec<_> = flows.map(|set| set.session.metadata.types.len()).collect();
            assert_eq!((&known_types[..3], known_types.len(), known_types[1499]), (&[1, 2, 3][..], 1500, 1500));
            let snapshots: HashMap<_, _> =
                sets.iter().map(|set| (Arc::as_ptr(set.session), set.session.memory())).collect();
            assert!(snapshots.values().sum::<usize>() < MOST_OUTDATED_BYTES + (1 << 20));
        });
    }

    #[test]
    fn a_flood_of_rates_stays_within_the_template_memory_and_is_counted() {
        let limits = Limits { template_memory: 1 << 20, ..Limits::default() };
        flood(200, &[(ie::ingressInterface, 0), (ie::samplingInterval, 1000)], limits, |sets, counters| {
            let flows = sets.iter().filter(|set| !set.is_options());
            let has_rate: Vec<_> = flows.map(|set| set.bound.rate(|_| set.bytes).is_settled()).collect();
            assert!(has_rate[..20].iter().all(|&has| has) && !has_rate[199]);
            assert!(counters.get(Count::RefusedOptions) >= has_rate.iter().filter(|&&has| !has).count() as u64);
        });
    }
}
