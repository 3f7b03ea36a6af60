//! A stream of IPFIX or NetFlow v9 messages, from exporters that take turns.

use std::time::{SystemTime, UNIX_EPOCH};

use flowfold_wire::{ie, put_template};

use crate::flow::{Flow, Popularity, Random};
use crate::record::{RecordLayout, template};

/// The size of 10.0.0.0/8.
pub const MAX_HOSTS: u64 = 1 << 24;
const MESSAGE_OCTETS: usize = 1400;
const LONGEST_TURN: u64 = 16;
const TEMPLATE_REFRESH_MILLIS: u64 = 30_000;
const UPTIME_AT_START_MILLIS: u64 = 3_600_000;
const OPTIONS_TEMPLATE: u16 = 258;

#[derive(Clone, Copy, Debug)]
pub enum Clock {
    /// Flows end as they are made.
    Live,
    /// Every flow lies in `[start, start + span)`, in Unix milliseconds.
    Fixed { start: u64, span: u64 },
}

/// What to make. With a fixed clock, equal profiles give equal octets.
#[derive(Clone, Debug)]
pub struct Profile {
    pub records: u64,
    pub seed: u64,
    pub clock: Clock,
    /// Source hosts to draw from, at most [`MAX_HOSTS`]. They lie in 1,000 ASes, and talk to 20 others.
    pub hosts: u64,
    /// Zipf's exponent for the hosts; 0 is uniform.
    pub skew: f64,
    pub exporters: u32,
    pub ipv6_share: f64,
    /// Adds `applicationName`. Not with `netflow9`.
    pub variable_length: bool,
    pub shuffle_fields: bool,
    pub netflow9: bool,
    /// The N of "1 in N", announced in options records.
    pub sampling: Option<u32>,
}

impl Default for Profile {
    fn default() -> Self {
        Profile {
            records: 1_000_000,
            seed: 1,
            clock: Clock::Live,
            hosts: 1_000_000,
            skew: 0.0,
            exporters: 16,
            ipv6_share: 0.0,
            variable_length: false,
            shuffle_fields: false,
            netflow9: false,
            sampling: None,
        }
    }
}

/// What any aggregation must conserve. Octets and packets are multiplied by the sampling rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub records: u64,
    pub octets: u64,
    pub packets: u64,
    pub datagrams: u64,
}

pub struct Export<'a> {
    /// From 1; also its observation domain.
    pub exporter: u32,
    pub message: &'a [u8],
    pub flow_records: u64,
    /// Unix milliseconds.
    pub time: u64,
}

#[derive(Clone, Default)]
struct Exporter {
    sequence: u32,
    templates_due: u64,
}

pub struct Generator {
    profile: Profile,
    random: Random,
    clients: Popularity,
    /// IPv4, then IPv6.
    layouts: [RecordLayout; 2],
    exporters: Vec<Exporter>,
    /// Data messages that an exporter sends in a row, which lets a sender batch them.
    turn: u64,
    data_messages: u64,
    boot: u64,
    message: Vec<u8>,
    totals: Totals,
}

impl Generator {
    pub fn new(profile: Profile) -> Generator {
        let layouts = [false, true].map(|ipv6| RecordLayout::new(&profile, ipv6));
        let exporters = profile.exporters.max(1);
        let fewest_messages = profile.records / (MESSAGE_OCTETS / layouts[0].template.shortest_record()) as u64;
        let mut generator = Generator {
            random: Random(profile.seed),
            clients: Popularity::new(profile.hosts.clamp(1, MAX_HOSTS), profile.skew),
            layouts,
            exporters: vec![Exporter::default(); exporters as usize],
            turn: (fewest_messages / u64::from(exporters)).clamp(1, LONGEST_TURN),
            data_messages: 0,
            boot: 0,
            message: Vec::new(),
            totals: Totals::default(),
            profile,
        };
        generator.boot = generator.times().1.saturating_sub(UPTIME_AT_START_MILLIS);
        generator
    }

    /// Of the messages made so far.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn next_export(&mut self) -> Option<Export<'_>> {
        if self.totals.records >= self.profile.records {
            return None;
        }
        let index = (self.data_messages / self.turn) as usize % self.exporters.len();
        let (exporter, (earliest, time)) = (index as u32 + 1, self.times());
        self.message.clear();
        self.message.resize(if self.profile.netflow9 { 20 } else { 16 }, 0);
        let (templates, options, flows) = if time >= self.exporters[index].templates_due {
            self.exporters[index].templates_due = time + TEMPLATE_REFRESH_MILLIS;
            (self.put_templates(), self.put_sampling(exporter), 0)
        } else {
            (0, 0, self.put_flows(earliest, time))
        };

        let (seconds, sequence) = (time.div_ceil(1000), &mut self.exporters[index].sequence);
        let (header, advance): (&[u32], u32) = if self.profile.netflow9 {
            // The options record comes with a template of its own, which counts too.
            let count = templates + 2 * options + flows;
            (
                &[
                    9 << 16 | count,
                    (seconds * 1000).wrapping_sub(self.boot) as u32,
                    seconds as u32,
                    *sequence,
                    exporter,
                ],
                1,
            )
        } else {
            (&[10 << 16 | self.message.len() as u32, seconds as u32, *sequence, exporter], options + flows)
        };
        for (place, word) in self.message.as_chunks_mut().0.iter_mut().zip(header) {
            *place = word.to_be_bytes();
        }
        *sequence = sequence.wrapping_add(advance);
        self.totals.datagrams += 1;
        Some(Export { exporter, message: &self.message, flow_records: flows.into(), time })
    }

    /// The earliest start, and the end, of the next flows.
    fn times(&self) -> (u64, u64) {
        match self.profile.clock {
            Clock::Live => (0, SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64),
            Clock::Fixed { start, span } => {
                let done = u128::from(span) * u128::from(self.totals.records) / u128::from(self.profile.records.max(1));
                (start, start + done as u64)
            }
        }
    }

    fn put_templates(&mut self) -> u32 {
        let used = [self.profile.ipv6_share < 1.0, self.profile.ipv6_share > 0.0];
        put_set(&mut self.message, if self.profile.netflow9 { 0 } else { 2 }, |out| {
            let layouts = self.layouts.iter().zip(used).filter(|(_, used)| *used);
            layouts.fold(0, |count, (layout, _)| {
                put_template(out, layout.id, &layout.template);
                count + 1
            })
        })
    }

    /// Returns how many options records it wrote.
    fn put_sampling(&mut self, exporter: u32) -> u32 {
        let Some(rate) = self.profile.sampling else { return 0 };
        let values: &[u32] = if self.profile.netflow9 {
            // The scope's and the options' lengths, then the scope "system", and the interval.
            let words = [OPTIONS_TEMPLATE, 4, 4, 1, 4, ie::samplingInterval.id, 4, 0];
            put_set(&mut self.message, 1, |out| out.extend(words.iter().flat_map(|word| word.to_be_bytes())));
            &[exporter, rate]
        } else {
            let fields = [(ie::observationDomainId, 4), (ie::samplingPacketInterval, 4), (ie::samplingPacketSpace, 4)];
            put_set(&mut self.message, 3, |out| put_template(out, OPTIONS_TEMPLATE, &template(&fields, Some(1))));
            &[exporter, 1, rate.saturating_sub(1)]
        };
        put_set(&mut self.message, OPTIONS_TEMPLATE, |out| {
            out.extend(values.iter().flat_map(|value| value.to_be_bytes()))
        });
        1
    }

    fn put_flows(&mut self, earliest: u64, end: u64) -> u32 {
        let layout = &self.layouts[usize::from(self.random.fraction() < self.profile.ipv6_share)];
        let (totals, rate) = (&mut self.totals, u64::from(self.profile.sampling.unwrap_or(1)));
        let before = totals.records;
        put_set(&mut self.message, layout.id, |out| {
            while totals.records < self.profile.records && out.len() + layout.longest <= MESSAGE_OCTETS {
                let flow = Flow::draw(&mut self.random, &self.clients, earliest, end);
                layout.append(&flow, self.boot, out);
                totals.records += 1;
                totals.octets = totals.octets.saturating_add(flow.octets * rate);
                totals.packets = totals.packets.saturating_add(flow.packets * rate);
            }
        });
        self.data_messages += 1;
        (totals.records - before) as u32
    }
}

fn put_set<T>(out: &mut Vec<u8>, id: u16, body: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.extend([0; 4]);
    let result = body(out);
    let header = u32::from(id) << 16 | (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&header.to_be_bytes());
    result
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::Census;

    fn messages(profile: &Profile) -> Vec<(u32, Vec<u8>)> {
        let mut generator = Generator::new(profile.clone());
        std::iter::from_fn(|| generator.next_export().map(|export| (export.exporter, export.message.to_vec())))
            .collect()
    }

    fn small() -> Profile {
        Profile { records: 5000, clock: Clock::Fixed { start: 1_700_000_000_000, span: 50_000 }, ..Profile::default() }
    }

    #[test]
    fn the_seed_alone_decides() {
        assert_eq!(messages(&small()), messages(&small()));
        assert_ne!(messages(&small()), messages(&Profile { seed: 2, ..small() }));
    }

    #[test]
    fn a_plain_datagram_has_21_records_of_64_octets() {
        assert_eq!(messages(&small())[1].1.len(), 20 + 21 * 64);
    }

    #[test]
    fn every_shape_reads_back_with_all_its_records_and_exporters() {
        for profile in [
            Profile { exporters: 200, ..small() },
            Profile { variable_length: true, shuffle_fields: true, ipv6_share: 0.5, sampling: Some(10), ..small() },
            Profile { netflow9: true, ipv6_share: 1.0, sampling: Some(10), ..small() },
        ] {
            let (all, mut census) = (messages(&profile), Census::default());
            assert!(all.iter().all(|(_, message)| message.len() <= MESSAGE_OCTETS));
            assert_eq!(
                all.iter().map(|(exporter, message)| census.flow_records(*exporter, message)).sum::<u64>(),
                5000
            );
            assert_eq!(
                all.iter().map(|(exporter, _)| exporter).collect::<HashSet<_>>().len(),
                profile.exporters as usize
            );
        }
    }
}
