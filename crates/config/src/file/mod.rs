//! The configuration as it is written.
//!
//! A type named `XFile` is `X` as the configuration file has it. The names and doc comments of these types are public,
//! because they become the JSON Schema's definitions and descriptions.

mod answers;
mod element_name;
mod key;
mod map;
mod matching;
mod rule;
mod sections;

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use self::answers::*;
use self::element_name::ElementName;
pub(crate) use self::key::*;
pub(crate) use self::map::*;
pub(crate) use self::matching::*;
pub(crate) use self::rule::*;
pub(crate) use self::sections::*;
use crate::yaml::{NamedItems, Shorthand};
use crate::{Input, OnStop, Output, Span};

/// RFC 5612's enterprise number for documentation.
const DOCUMENTATION_ENTERPRISE: u32 = 32473;

/// The configuration of flowfold, an IPFIX aggregation mediator.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "flowfold")]
pub(crate) struct ConfigFile {
    /// Where flow records come from.
    pub inputs: Vec<Input>,
    /// Who may send, and how to read each device.
    pub exporters: ExportersFile,
    /// Threads and memory.
    pub workers: WorkersFile,
    /// A folder for templates, checkpoints and the output spool. Without it, nothing survives a restart.
    pub state_dir: Option<PathBuf>,
    /// How often the changes to open intervals are saved in `state_dir`. A crash loses what came since.
    pub checkpoint: Span,
    /// What a stop does with the open intervals.
    pub on_stop: OnStop,
    /// What is done to each record before the rules see it.
    pub normalize: NormalizeFile,
    /// Counts a flow once although several observation points report it.
    pub deduplicate: Option<Shorthand<DeduplicateFile>>,
    /// Joins the views that several metering processes have of a flow, and counts it once.
    pub correlate: Option<Shorthand<CorrelateFile>>,
    /// Bounds on what exporters can make the mediator remember.
    pub limits: LimitsFile,
    /// The enterprise number under which values without an IANA element are exported.
    pub enterprise: u32,
    /// Names and types for vendors' elements.
    pub elements: NamedItems<ElementFile>,
    /// Tables that keys can look values up in.
    pub maps: NamedItems<Shorthand<MapFile>>,
    /// Keys' settings under a name, which rules can use like an element.
    pub fields: NamedItems<Shorthand<KeyFile>>,
    /// What to aggregate, and how.
    pub rules: Vec<RuleFile>,
    /// Where rows go.
    pub outputs: Vec<Output>,
    /// The status page, metrics and health checks.
    pub status: Option<Shorthand<StatusFile>>,
}

impl Default for ConfigFile {
    fn default() -> Self {
        Self {
            inputs: Vec::new(),
            exporters: ExportersFile::default(),
            workers: WorkersFile::default(),
            state_dir: None,
            checkpoint: Span::from_millis(500),
            on_stop: OnStop::Export,
            normalize: NormalizeFile::default(),
            deduplicate: None,
            correlate: None,
            limits: LimitsFile::default(),
            enterprise: DOCUMENTATION_ENTERPRISE,
            elements: NamedItems::default(),
            maps: NamedItems::default(),
            fields: NamedItems::default(),
            rules: Vec::new(),
            outputs: Vec::new(),
            status: None,
        }
    }
}

macro_rules! shorthands {
    ($($group:ty: $first:literal $bare:ty,)*) => {$(
        impl crate::yaml::HasShorthand for $group {
            const FIRST: &'static str = $first;
            type Bare = $bare;
        }
    )*};
}

shorthands! {
    BmpFile: "listen" String,
    CorrelateFile: "enabled" bool,
    MetricsFile: "series" usize,
    ZeroRowsFile: "for" Span,
    DeduplicateFile: "enabled" bool,
    IntervalFile: "every" String,
    KeyFile: "field" ElementName,
    MapFile: "file" String,
    MaskFile: "length" u8,
    MatchFile: "is" Vec<crate::yaml::ScalarText>,
    StatusFile: "listen" String,
    TopFile: "count" usize,
    ValueFile: "field" ElementName,
}
