//! A mediator's state at one moment, which is also the JSON of `/stats`. Counters run from the process's start.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{JsonRow, Latency, RowMetrics};

/// Counts by cause, or by name.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    pub version: String,
    pub uptime_seconds: f64,
    /// Whether every input is receiving.
    pub ready: bool,
    /// The datagrams that reached any input, even if they were then dropped. This is `messages` plus the sum of `lost`.
    pub datagrams: u64,
    /// The datagrams that were decoded.
    pub messages: u64,
    pub flow_records: u64,
    pub options_records: u64,
    /// The datagrams that were not decoded, including those in [`InputStatus::lost`].
    pub lost: Counts,
    /// The data sets that were lost although their message was decoded.
    pub lost_sets: Counts,
    pub events: Counts,
    /// The size of the data that waits for its template.
    pub waiting_octets: u64,
    pub sessions: u64,
    pub templates: u64,
    pub memory: Memory,
    pub reloads: Reloads,
    pub checkpoints: Checkpoints,
    pub inputs: Vec<InputStatus>,
    pub shards: Vec<ShardStatus>,
    /// There is one entry for each address. The status server limits the list's length.
    pub exporters: Vec<ExporterStatus>,
    pub rules: Vec<RuleStatus>,
    pub outputs: Vec<OutputStatus>,
    pub tees: Vec<TeeStatus>,
    pub routes: Vec<crate::RouteMapStatus>,
    pub latency: Latencies,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub table_octets: u64,
    pub budget_octets: u64,
    pub resident_octets: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reloads {
    pub done: u64,
    pub failed: u64,
    /// Why the latest reload failed; `None` if it worked.
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Checkpoints {
    pub done: u64,
    pub failed: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InputStatus {
    /// The name is unique among inputs.
    pub name: String,
    /// `xdp-zerocopy`, `xdp-copy`, `xdp-generic`, `udp`, `tcp` or `kafka`.
    pub path: String,
    /// This count includes the datagrams in `lost`.
    pub datagrams: u64,
    pub ready: bool,
    pub connections: u64,
    /// Datagrams that never reached the decoder.
    pub lost: Counts,
    /// Events of a ring, a connection or a consumer that do not themselves lose a datagram.
    pub events: Counts,
    /// What the steering program did with each frame of an `xdp` input's devices.
    pub steering: Counts,
    pub queues: Vec<QueueStatus>,
}

/// A ring or a socket. `backlog` and `capacity` are frames of a ring, and zero for a socket.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueueStatus {
    pub id: u32,
    /// The bond's member that the queue is on. Ids repeat from member to member.
    pub member: Option<String>,
    pub cpu: Option<usize>,
    pub datagrams: u64,
    pub backlog: u64,
    pub capacity: u64,
    pub drops: u64,
}

impl QueueStatus {
    /// How full a ring is, from 0 to 1. A socket has no such figure.
    pub(crate) fn fill(&self) -> Option<f64> {
        (self.capacity > 0).then(|| self.backlog as f64 / self.capacity as f64)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ShardStatus {
    pub id: usize,
    pub cpu: Option<usize>,
    pub node: Option<usize>,
    pub records: u64,
    pub busy_seconds: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ExporterStatus {
    pub address: String,
    /// The versions of NetFlow and IPFIX that the exporter sends: 1, 5, 7, 9 or 10.
    pub versions: Vec<u16>,
    pub sflow: bool,
    pub sessions: u64,
    pub templates: u64,
    pub messages: u64,
    pub records: u64,
    /// The records that the sequence numbers show to be missing. NetFlow v9 and sFlow count messages instead.
    pub sequence_gaps: u64,
    /// The samples that an sFlow agent says it has dropped.
    pub agent_drops: u64,
    /// The messages that came after one with a higher sequence number.
    pub reordered_messages: u64,
    /// The N of "1 in N".
    pub sampling_rate: Option<f64>,
    /// What had to be guessed, and how often.
    pub guesses: Counts,
    /// The exporter's clock minus the mediator's.
    pub clock_skew_seconds: Option<f64>,
    pub idle_seconds: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RuleStatus {
    pub name: String,
    pub flows: u64,
    /// The flows that fit the rule's `match` and were left out, by the first key that they lack.
    pub flows_without_key: Counts,
    pub open_rows: u64,
    pub open_intervals: u64,
    pub memory_octets: u64,
    pub exported_rows: u64,
    /// The rows that were exported before their interval closed, because memory ran short or too many were open.
    pub early_rows: u64,
    pub late_flows: u64,
    pub dropped_late_flows: u64,
    /// The keys that `zero_rows` remembers, and the rows whose keys it had no room for.
    pub known_keys: u64,
    pub unremembered_keys: u64,
    /// The largest rows of the last closed interval, in descending order, as the JSON output writes them.
    pub top_rows: Vec<JsonRow>,
    /// What `metrics` serves, which is too long for `/stats`.
    #[serde(skip)]
    pub metrics: Option<Arc<RowMetrics>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OutputStatus {
    /// The name is unique among outputs.
    pub name: String,
    pub rows: u64,
    pub octets: u64,
    /// The rows that were dropped, by cause.
    pub dropped: Counts,
    pub backlog_rows: u64,
    pub backlog_octets: u64,
    pub spooled_octets: u64,
    pub connected: bool,
    pub errors: u64,
}

/// One collector of a tee.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TeeStatus {
    /// The name is unique among the tees' collectors.
    pub name: String,
    pub datagrams: u64,
    pub octets: u64,
    /// The datagrams that were dropped, by cause.
    pub dropped: Counts,
    pub backlog_octets: u64,
    pub connected: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latencies {
    pub ring_wait: Latency,
    pub datagram_to_table: Latency,
    pub table_swap: Latency,
    pub merge: Latency,
    pub close_to_export: Latency,
    pub flow_age: Latency,
}

pub(crate) struct NamedLatency<'a> {
    pub name: &'static str,
    pub help: &'static str,
    pub latency: &'a Latency,
}

impl Latencies {
    /// Lists the histograms in the order in which a flow passes their stages.
    pub(crate) fn named(&self) -> [NamedLatency<'_>; 6] {
        let named = |name, help, latency| NamedLatency { name, help, latency };
        [
            named("flow_age", "From a flow's end to its arrival", &self.flow_age),
            named("ring_wait", "From a datagram's arrival to its pick-up by a shard", &self.ring_wait),
            named(
                "datagram_to_table",
                "From a datagram's pick-up until its records are folded",
                &self.datagram_to_table,
            ),
            named("table_swap", "A shard's pause to hand over an interval's tables", &self.table_swap),
            named("merge", "Combining the shards' tables of one interval", &self.merge),
            named("close_to_export", "From an interval's close until the outputs have its rows", &self.close_to_export),
        ]
    }
}
