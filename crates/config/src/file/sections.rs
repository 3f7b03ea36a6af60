//! The sections beside the rules, as they are written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::yaml::{NamedItems, ScalarText};
use crate::{Limits, Size, Span};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ExportersFile {
    /// The addresses and prefixes that may send. Default: anyone.
    pub allow: Option<Vec<ScalarText>>,
    /// Settings for every exporter.
    pub defaults: DeviceFile,
    /// Settings by address or prefix. An entry inherits from the wider ones, and from `defaults`.
    pub devices: NamedItems<DeviceFile>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct DeviceFile {
    /// The N of "1 in N", whatever the exporter announces.
    pub sampling_rate: Option<u32>,
    /// The N of "1 in N" until the exporter announces one.
    pub default_sampling_rate: Option<u32>,
    /// Shares templates between the exporter's source ports.
    pub ignore_source_port: Option<bool>,
    /// Reads postOctetDeltaCount and postPacketDeltaCount as the reverse direction.
    pub post_counters_reverse: Option<bool>,
    /// Flows end when they arrive, whatever the exporter's clock says.
    pub arrival_time: Option<bool>,
    /// Whether sampling rates come with their octets reversed. Default: guessed from their size.
    pub little_endian_rate: Option<bool>,
    /// Gives a flow only a rate that was announced for it, and never the exporter's sole rate.
    pub exact_rate_scope: Option<bool>,
    /// The longest time that one record's counters cover, whatever the exporter announces. 0s: no limit.
    pub active_timeout: Option<Span>,
    /// Counts a datagram again even if it repeats a recent one.
    pub keep_repeated_datagrams: Option<bool>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct WorkersFile {
    /// The CPUs to run shards on, as numbers or ranges such as 4-7. Default: chosen from the NIC's node.
    pub cpus: Option<Vec<ScalarText>>,
    /// The budget for all tables. Default: half of the memory that the rings leave.
    pub memory: Option<Size>,
    /// Puts tables on huge pages where the host has them.
    pub huge_pages: bool,
    /// The most datagrams that a shard takes from an input in one pass.
    pub batch: usize,
    /// The longest wait for more datagrams after a short batch.
    pub wake_delay: Span,
    /// Threads that merge the shards' tables. Default: as many as there are CPUs without a shard, from 1 to 8.
    pub merge_threads: Option<usize>,
    /// Lets a shard that falls behind give data sets to idle ones.
    pub hand_off: bool,
}

impl Default for WorkersFile {
    fn default() -> Self {
        let crate::Workers { huge_pages, batch, wake_delay, hand_off, .. } = crate::Workers::default();
        Self { cpus: None, memory: None, huge_pages, batch, wake_delay, merge_threads: None, hand_off }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NormalizeFile {
    pub sampling: SamplingFile,
    pub counters: CountersFile,
    pub biflows: BiflowsFile,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Sampling", rename_all = "lowercase")]
pub(crate) enum SamplingFile {
    /// Multiplies octets and packets by the exporter's sampling rate.
    #[default]
    Scale,
    /// Takes counters as sent.
    Keep,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Counters", rename_all = "lowercase")]
pub(crate) enum CountersFile {
    /// Fills absent delta counters from their equivalents.
    #[default]
    Derive,
    /// Uses only the counters that a record has.
    Strict,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Biflows", rename_all = "lowercase")]
pub(crate) enum BiflowsFile {
    /// Makes the reverse direction a flow of its own.
    #[default]
    Split,
    /// Takes the record as sent.
    Forward,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DeduplicateFile {
    pub enabled: bool,
    /// What makes two records the same flow.
    pub keys: Vec<String>,
    /// How long a flow's observation point is remembered.
    pub window: Span,
    /// The most memory for that.
    pub memory: Size,
}

impl Default for DeduplicateFile {
    fn default() -> Self {
        let keys = [
            "sourceIPAddress",
            "destinationIPAddress",
            "sourceTransportPort",
            "destinationTransportPort",
            "protocolIdentifier",
        ];
        Self {
            enabled: true,
            keys: keys.map(String::from).into(),
            window: Span::from_secs(60),
            memory: Size::from_bytes(256 << 20),
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CorrelateFile {
    pub enabled: bool,
    /// What makes two records views of one flow.
    pub keys: Vec<String>,
    /// How far apart the times of two views may lie.
    pub window: Span,
    /// How long a view waits for the others.
    pub wait: Span,
    /// The most memory for remembering flows, and for the views that wait.
    pub memory: Size,
}

impl Default for CorrelateFile {
    fn default() -> Self {
        let DeduplicateFile { enabled, keys, window, memory } = DeduplicateFile::default();
        Self { enabled, keys, window, wait: Span::from_secs(20), memory }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LimitsFile {
    /// Pairs of transport session and observation domain, in all.
    pub sessions: usize,
    /// The same, for one exporter's address.
    pub sessions_per_exporter: usize,
    /// Templates in one session.
    pub templates: usize,
    /// Fields in one template.
    pub fields: usize,
    /// Memory for all templates and their plans.
    pub template_memory: Size,
    /// How long a UDP template, a sampling rate or a silent session lasts.
    pub template_lifetime: Span,
    /// Memory for data that waits for its template.
    pub waiting_memory: Size,
    /// How long data waits for its template.
    pub waiting_time: Span,
    /// Memory for IP fragments in a capture.
    pub reassembly_memory: Size,
    /// Flows whose total counters are remembered.
    pub tracked_flows: usize,
    /// The most intervals that one flow is spread over. A longer flow is booked whole to its end.
    pub intervals_per_flow: usize,
    /// How many intervals far from the present one exporter may open in 10 s. It also bounds the spreading of long flows.
    pub intervals_per_exporter: usize,
    /// The most octets of a text or octet field that a rule reads, from 7 to 255.
    pub text_length: usize,
}

impl Default for LimitsFile {
    fn default() -> Self {
        let limits = Limits::default();
        Self {
            sessions: limits.sessions,
            sessions_per_exporter: limits.sessions_per_exporter,
            templates: limits.templates,
            fields: limits.fields,
            template_memory: Size::from_bytes(limits.template_memory),
            template_lifetime: Span::from_millis(limits.template_lifetime),
            waiting_memory: Size::from_bytes(limits.waiting_memory),
            waiting_time: Span::from_millis(limits.waiting_time),
            reassembly_memory: Size::from_bytes(limits.reassembly_memory),
            tracked_flows: limits.tracked_flows,
            intervals_per_flow: limits.intervals_per_flow,
            intervals_per_exporter: limits.intervals_per_exporter,
            text_length: limits.text_length,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ElementFile {
    /// The enterprise number and the element's id, as PEN/ID.
    pub id: ScalarText,
    /// An IPFIX data type, such as unsigned32, string or ipv4Address.
    #[serde(rename = "type")]
    pub data_type: String,
    /// deltaCounter, totalCounter, flags, identifier or quantity. It decides how the element folds as a value.
    pub semantics: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StatusFile {
    /// An address and port, such as 127.0.0.1:9464.
    pub listen: String,
}
