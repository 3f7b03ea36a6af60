//! The resolved settings beside the rules. A plain number is a time in milliseconds or a size in octets.

use std::collections::HashMap;

use flowfold_wire::{ElementId, Field};
use ipnet::IpNet;

use crate::{RouteMap, Rule, Size, Source, Span};

#[derive(Clone, Debug, PartialEq)]
pub struct EngineSettings {
    /// A rule comes later than the rule named in its `after`. Otherwise the file's order is kept.
    pub rules: Vec<Rule>,
    /// Every map with `bmp`, and the table dumps that are used.
    pub route_maps: Vec<RouteMap>,
    pub normalize: Normalize,
    pub exporters: Exporters,
    pub limits: Limits,
    pub deduplicate: Option<Deduplicate>,
    pub correlate: Option<Correlate>,
    /// The elements that `elements:` names.
    pub elements: HashMap<ElementId, Field>,
    /// The enterprise number of flowfold's own elements. Ids below 1,024 are the engine's; `as` names get the others.
    pub enterprise: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Normalize {
    pub scale_sampling: bool,
    pub derive_counters: bool,
    pub split_biflows: bool,
}

impl Default for Normalize {
    fn default() -> Self {
        Self { scale_sampling: true, derive_counters: true, split_biflows: true }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Exporters {
    /// `None` allows anyone.
    pub allow: Option<Vec<IpNet>>,
    /// The settings of exporters that no entry of `devices` covers.
    pub defaults: Device,
    /// Sorted with the longest prefix first. Each entry has inherited its missing settings from the wider ones.
    pub devices: Vec<(IpNet, Device)>,
}

impl Exporters {
    pub fn allows(&self, address: std::net::IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|allow| allow.iter().any(|prefix| prefix.contains(&address)))
    }
}

/// How to read one exporter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Device {
    /// The N of "1 in N", whatever the exporter announces.
    pub sampling_rate: Option<u32>,
    /// The N of "1 in N" until the exporter announces one.
    pub default_sampling_rate: Option<u32>,
    pub ignore_source_port: bool,
    /// Elements 23 and 24 count the reverse direction.
    pub post_counters_reverse: bool,
    /// Flows end when they arrive, whatever the exporter's clock says.
    pub arrival_time: bool,
    /// The byte order of sampling rates. `None` leaves it to be guessed.
    pub little_endian_rate: Option<bool>,
    /// A flow gets only a rate that was announced for it.
    pub exact_rate_scope: bool,
    /// The active timeout, whatever the exporter announces. Zero means none.
    pub active_timeout: Option<u64>,
    /// A datagram that repeats a recent one counts again.
    pub keep_repeated_datagrams: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most pairs of transport session and observation domain. Default 65,536.
    pub sessions: usize,
    /// The most such pairs for one exporter's address. Default 4,096.
    pub sessions_per_exporter: usize,
    /// The most templates in one session. Default 1,024.
    pub templates: usize,
    /// The most fields in one template. Default 1,024.
    pub fields: usize,
    /// The memory for all templates and what is compiled from them. Default 256 MiB.
    pub template_memory: usize,
    /// How long a UDP template or a silent session lasts. Default 2 h.
    pub template_lifetime: u64,
    /// The memory for data that waits for its template. Default 64 MiB.
    pub waiting_memory: usize,
    /// How long data waits for its template. Default 10 min.
    pub waiting_time: u64,
    /// The memory for IP fragments in a capture. Default 16 MiB.
    pub reassembly_memory: usize,
    /// The most flows whose total counters are remembered. Default 2,000,000.
    pub tracked_flows: usize,
    /// The most intervals that one flow is spread over. Default 10,000.
    pub intervals_per_flow: usize,
    /// How many intervals far from the present one exporter may open in 10 s, in each rule and shard. Default 20,000.
    pub intervals_per_exporter: usize,
    /// The most octets of a text or octet field that a rule reads, from 7 to 255. Default 127.
    pub text_length: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sessions: 65_536,
            sessions_per_exporter: 4096,
            templates: 1024,
            fields: 1024,
            template_memory: 256 << 20,
            template_lifetime: 2 * 3_600_000,
            waiting_memory: 64 << 20,
            waiting_time: 10 * 60_000,
            reassembly_memory: 16 << 20,
            tracked_flows: 2_000_000,
            intervals_per_flow: 10_000,
            intervals_per_exporter: 20_000,
            text_length: 127,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Deduplicate {
    /// What makes two records the same flow. Default: addresses, ports and protocol.
    pub keys: Vec<Source>,
    /// How long a flow's observation point is remembered. Default 1 min.
    pub window: u64,
    /// The memory for remembering flows. Default 256 MiB.
    pub memory: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Correlate {
    /// What makes two records views of one flow. Default: addresses, ports and protocol.
    pub keys: Vec<Source>,
    /// How far apart the times of two views may lie. Default 1 min.
    pub window: u64,
    /// How long a view waits for the others. Default 20 s.
    pub wait: u64,
    /// The memory for remembering flows, and for the views that wait. Default 256 MiB.
    pub memory: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Workers {
    /// Each entry gets a shard. `None` leaves the choice to the mediator.
    pub cpus: Option<Vec<usize>>,
    /// The memory budget for all tables.
    pub memory: Option<Size>,
    pub huge_pages: bool,
    /// The most datagrams that a shard takes from an input in one pass.
    pub batch: usize,
    /// The longest wait for more datagrams after a short batch.
    pub wake_delay: Span,
    pub merge_threads: Option<usize>,
    /// Whether a shard that falls behind gives data sets to idle shards.
    pub hand_off: bool,
}

impl Default for Workers {
    fn default() -> Self {
        let wake_delay = Span::from_millis(10);
        Self { cpus: None, memory: None, huge_pages: true, batch: 256, wake_delay, merge_threads: None, hand_off: true }
    }
}
