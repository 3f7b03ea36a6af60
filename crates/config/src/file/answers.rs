//! The settings that decide which rows a rule gives, as they are written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Span;

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TopFile {
    /// How many rows to keep.
    pub count: usize,
    /// The value to rank by, under its output name. Default: the first.
    pub by: Option<String>,
    /// Keys, under their output names, within each of whose values the rows are ranked.
    pub per: Option<Vec<String>>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ZeroRowsFile {
    /// How long a key stays known after its last traffic.
    #[serde(rename = "for")]
    pub keep: Span,
    /// The most keys that are known at once. Default: 100,000.
    pub keys: Option<usize>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MetricsFile {
    /// The most series, of which each row takes one for each value. The largest rows are served.
    pub series: usize,
}
