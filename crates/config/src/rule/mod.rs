//! A rule, resolved: every name is looked up and every choice is checked. Times are in milliseconds.

mod announced_name;
mod answers;
mod condition;
mod key;
mod value;

use flowfold_wire::Field;
use jiff::tz::TimeZone;

pub use self::announced_name::*;
pub use self::answers::*;
pub use self::condition::*;
pub use self::key::*;
pub use self::value::*;

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub name: String,
    /// The observation domain of the rule's IPFIX output.
    pub domain: u32,
    /// The index of the rule that this one follows. That rule comes earlier in the resolved list.
    pub after: Option<usize>,
    pub conditions: Vec<Condition>,
    /// Whether matching flows are exported unaggregated. Such a rule has no keys or values, and `Interval::None`.
    pub passthrough: bool,
    pub interval: Interval,
    pub distribution: Distribution,
    pub lateness: u64,
    pub drop_late: bool,
    /// How often `run` exports rows that have no imposed interval.
    pub flush: u64,
    /// Whether rows carry `flowEndMilliseconds` as well as `flowStartMilliseconds`.
    pub export_end: bool,
    pub keys: Vec<Key>,
    pub values: Vec<RuleValue>,
    /// A row is kept if all of these hold. The others are folded into the remainder.
    pub having: Vec<Threshold>,
    pub top: Option<Top>,
    pub zero_rows: Option<ZeroRows>,
    /// The most series that the latest rows are served as on `/metrics`.
    pub metrics: Option<usize>,
    /// Sizes the first interval's tables; later tables are sized from the interval before.
    pub expected_keys: usize,
}

impl Rule {
    /// Whether some rows may be folded into a remainder.
    pub fn has_remainder(&self) -> bool {
        self.top.is_some() || !self.having.is_empty()
    }

    /// Whether the key with this index is one of `top.per`, which are the keys that a remainder has.
    pub fn groups_by(&self, key: usize) -> bool {
        self.top.as_ref().is_some_and(|top| top.per.contains(&key))
    }

    /// The values that `metrics` can serve, which are those that are numbers.
    pub fn gauges(&self) -> impl Iterator<Item = &Field> {
        self.values.iter().map(|value| &value.output).filter(|field| is_number(field))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Interval {
    /// Rows carry no times.
    None,
    /// Each row spans from its flows' earliest start to their latest end.
    Span,
    /// Intervals of this length, aligned to the Unix epoch.
    Regular(u64),
    Calendar {
        unit: CalendarUnit,
        zone: TimeZone,
    },
    /// `periods` has at least one `(time of day, interval length)`, sorted by time of day.
    Schedule {
        periods: Vec<(u64, u64)>,
        zone: TimeZone,
    },
    /// Joins a key's flows that follow each other within `gap`.
    Compose {
        gap: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CalendarUnit {
    Day,
    /// A week starts on Monday.
    Week,
    Month,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Distribution {
    Start,
    End,
    Mid,
    Uniform,
    Proportional,
    /// Whole weights in the configured proportions. There are at most 1,024, and their sum is from 1 to 2^32.
    Simulated(Vec<u64>),
    Direct,
}

impl Distribution {
    /// Whether a flow's counters are divided among its intervals, and not booked to one of them.
    pub fn divides(&self) -> bool {
        matches!(self, Self::Uniform | Self::Proportional | Self::Simulated(_))
    }
}
