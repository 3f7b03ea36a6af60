//! A rule as it is written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::answers::{MetricsFile, TopFile, ZeroRowsFile};
use super::element_name::ElementName;
use super::key::KeyFile;
use super::matching::{MatchFile, MatchGroupFile};
use crate::Span;
use crate::yaml::{NamedItems, Shorthand};

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RuleFile {
    /// Shown in every row, and used by `after` and by outputs. Default: rule1, rule2 and so on.
    pub name: Option<String>,
    /// The observation domain of its IPFIX output. Default: the rule's position, from 1.
    pub domain: Option<u32>,
    /// Sees only the flows that this rule, and the rules before it in its chain, did not take.
    pub after: Option<String>,
    /// Elements and the patterns that they must fit.
    #[serde(rename = "match", skip_serializing_if = "MatchGroupFile::is_empty")]
    pub conditions: MatchGroupFile,
    /// Exports the flows that it takes unaggregated.
    pub passthrough: bool,
    /// A duration, `none` (the default), `span`, or a calendar, schedule or composition.
    pub interval: Option<Shorthand<IntervalFile>>,
    /// How a flow's counters are shared among the intervals that it covers.
    pub distribution: DistributionFile,
    /// How long an interval stays open after its end.
    pub lateness: Span,
    /// What becomes of a flow whose interval has closed.
    pub late: LateFile,
    /// How often rows without an imposed interval are exported.
    pub flush: Span,
    /// Which of the interval's times rows carry.
    pub times: TimesFile,
    /// What tells one row from another. None gives grand totals.
    pub keys: Vec<Shorthand<KeyFile>>,
    /// What each row holds. Default: octetDeltaCount, packetDeltaCount and deltaFlowCount.
    pub values: Option<Vec<Shorthand<ValueFile>>>,
    /// Values and the patterns that a row's must fit. The other rows are folded into one.
    #[serde(skip_serializing_if = "NamedItems::is_empty")]
    pub having: NamedItems<Shorthand<MatchFile>>,
    /// Keeps an interval's largest rows, and folds the rest into one.
    pub top: Option<Shorthand<TopFile>>,
    /// Gives a key that has had traffic a row of zeros for each interval in which it has none.
    pub zero_rows: Option<Shorthand<ZeroRowsFile>>,
    /// Serves the latest interval's rows as Prometheus metrics.
    pub metrics: Option<Shorthand<MetricsFile>>,
    /// Sizes the first interval's tables.
    pub expected_keys: usize,
}

impl Default for RuleFile {
    fn default() -> Self {
        Self {
            name: None,
            domain: None,
            after: None,
            conditions: MatchGroupFile::default(),
            passthrough: false,
            interval: None,
            distribution: DistributionFile::Start,
            lateness: Span::from_secs(120),
            late: LateFile::Export,
            flush: Span::from_secs(60),
            times: TimesFile::Both,
            keys: Vec::new(),
            values: None,
            having: NamedItems::default(),
            top: None,
            zero_rows: None,
            metrics: None,
            expected_keys: 4096,
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct IntervalFile {
    /// A duration, aligned to the Unix epoch; `none`; or `span`.
    pub every: Option<String>,
    /// Local days, weeks from Monday, or months.
    pub calendar: Option<CalendarFile>,
    /// Local times of day, such as "08:00", and the length of the intervals from then on.
    pub schedule: Option<NamedItems<Span>>,
    /// For a calendar or a schedule, such as Europe/Zurich. Default: UTC.
    pub timezone: Option<String>,
    /// Joins a key's flows whose times chain within this gap.
    pub compose: Option<Span>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Calendar", rename_all = "lowercase")]
pub(crate) enum CalendarFile {
    Day,
    Week,
    Month,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DistributionFile {
    /// All to the interval in which the flow starts.
    Start,
    /// All to the interval in which it ends.
    End,
    /// All to the interval of its midpoint.
    Mid,
    /// Equal shares to each interval that it covers.
    Uniform,
    /// Shares by the time that it spends in each.
    Proportional,
    /// Shares by these weights over equal slices of its life.
    Simulated(Vec<f64>),
    /// Each record is a packet, booked to its own time.
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Late", rename_all = "lowercase")]
pub(crate) enum LateFile {
    /// It leaves in further rows for that interval.
    Export,
    /// It is dropped and counted.
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Times", rename_all = "lowercase")]
pub(crate) enum TimesFile {
    Both,
    Start,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ValueFile {
    /// An element, folded by its own meaning.
    #[schemars(with = "Option<ElementName>")]
    pub field: Option<String>,
    /// The least value of this element.
    pub min: Option<String>,
    /// The greatest value of this element.
    pub max: Option<String>,
    /// The sum of this element.
    pub sum: Option<String>,
    /// The mean of this element over flows.
    pub mean: Option<String>,
    /// The population standard deviation of this element over flows.
    pub stddev: Option<String>,
    /// How many different values this element has.
    pub distinct: Option<String>,
    /// The Shannon entropy of this element over flows, in bits.
    pub entropy: Option<String>,
    /// This element's value in the earliest-starting flow.
    pub first: Option<String>,
    /// This element's value in the latest-ending flow.
    pub last: Option<String>,
    /// Estimates a distinct count in fixed memory, with a standard error of 1.6%.
    pub approximate: Option<bool>,
    /// The element or the name to write it under.
    #[serde(rename = "as")]
    pub name: Option<String>,
}
