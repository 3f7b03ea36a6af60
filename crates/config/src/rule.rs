//! A rule, resolved: every name is looked up and every choice is checked. Times are in milliseconds.

use std::ops::RangeInclusive;
use std::sync::Arc;

use flowfold_lookup::{Literal, Map};
use flowfold_wire::{DataType, ElementId, Field};
use ipnet::IpNet;
use jiff::tz::TimeZone;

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
    pub top: Option<Top>,
    /// Sizes the first interval's tables; later tables are sized from the interval before.
    pub expected_keys: usize,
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

/// Something that a rule reads from a flow.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// The element is never of a list type. An enterprise element of no declared type is `Unsigned64`.
    Element(Field),
    /// `sourceIPAddress`, `destinationIPAddress`, `exporterIPAddress` and their like: whichever version the flow has.
    Address { v4: ElementId, v6: ElementId },
    /// `octetsPerPacket`, a `Float64`.
    OctetsPerPacket,
}

impl Source {
    /// The elements that it is read from, besides the times and the counters.
    pub fn elements(&self) -> impl Iterator<Item = ElementId> {
        let elements = match *self {
            Self::Element(ref field) => [Some(field.element), None],
            Self::Address { v4, v6 } => [Some(v4), Some(v6)],
            Self::OctetsPerPacket => [None, None],
        };
        elements.into_iter().flatten()
    }

    /// Returns `None` for an address of either version.
    pub fn data_type(&self) -> Option<DataType> {
        match self {
            Self::Element(field) => Some(field.data_type),
            Self::Address { .. } => None,
            Self::OctetsPerPacket => Some(DataType::Float64),
        }
    }
}

/// Holds when the flow has the field, and its value fits one of `any_of` (if there are any) and none of `none_of`.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    pub source: Source,
    pub any_of: Vec<Pattern>,
    pub none_of: Vec<Pattern>,
}

/// A pattern's variant always suits the type of its condition's source.
#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    /// Serves every type that [`Literal::Unsigned`] holds. A single value is a range of one.
    Unsigned(RangeInclusive<u64>),
    Signed(RangeInclusive<i64>),
    Float(RangeInclusive<f64>),
    /// `field & mask == value`
    Flags {
        mask: u64,
        value: u64,
    },
    /// A single address is a prefix of full length.
    Prefix(IpNet),
    Bytes(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub source: Source,
    /// The steps are applied in order.
    pub steps: Vec<Step>,
    /// The key's final value where the source is absent or a map has no entry.
    pub default: Option<Literal>,
    pub output: KeyOutput,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Keeps an address's first bits.
    Mask { v4: u8, v6: u8 },
    /// Keeps these bits of an unsigned number.
    Bits(u64),
    /// Rounds an unsigned number down to a multiple of this size, which is never zero.
    Bucket(u64),
    /// An unsigned number in one of these sorted, disjoint ranges becomes the range's start. Other numbers are kept.
    Ranges(Vec<RangeInclusive<u64>>),
    /// Looks the value up. With `fill`, the map is used only where the flow's value of that element is zero or absent.
    Map { name: String, map: Arc<Map>, fill: Option<Field> },
    /// Replaces an address by its Crypto-PAn pseudonym under this key.
    Anonymize(Secret),
}

/// Key material, which `Debug` leaves out.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub [u8; 32]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret")
    }
}

/// How a key is written. Each field has its type's full length, and a name and an element that are unique in the rule.
#[derive(Clone, Debug, PartialEq)]
pub enum KeyOutput {
    Field(Field),
    /// An address is written as one element for each IP version. A version that cannot occur is `None`.
    Address {
        v4: Option<AddressOutput>,
        v6: Option<AddressOutput>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct AddressOutput {
    pub address: Field,
    /// For a masked address: the prefix length's element and its constant value.
    pub prefix_length: Option<(Field, u8)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RuleValue {
    pub function: Function,
    /// This is one of flowfold's own elements wherever IANA has none with the same meaning.
    /// It has a single type, which is why `first` and `last` refuse an address of either version.
    pub output: Field,
}

/// How the flows of a row are aggregated into one value.
#[derive(Clone, Debug, PartialEq)]
pub enum Function {
    /// A delta counter or `sum` of an unsigned number: split over intervals, then added. The output is `Unsigned64`.
    Counter(Source),
    /// `sum` of a signed or floating-point number. The output is `Float64`.
    FloatSum(Source),
    /// Adds each original flow's latest value. A distribution that divides flows divides each increase of that value.
    TotalCounter(Source),
    /// The bitwise OR of flags.
    Union(Source),
    /// The source is a number or a time, as for `Max`.
    Min(Source),
    Max(Source),
    /// The earliest-starting flow's value. In a tie, the smallest value wins.
    First(Source),
    /// The latest-ending flow's value. In a tie, the largest value wins.
    Last(Source),
    /// The source is a number. The output is `Float64`, as for `StdDev`, `Entropy` and `FlowFraction`.
    Mean(Source),
    /// The population standard deviation.
    StdDev(Source),
    Distinct {
        source: Source,
        approximate: bool,
    },
    Entropy(Source),
    /// `deltaFlowCount`
    Flows,
    /// `fractionalFlowCount`: the conservative count, not rounded.
    FlowFraction,
    FlowsPresent,
    FlowsInitiated,
    FlowsCompleted,
}

/// Keeps an interval's largest rows, and folds the others into one row without keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Top {
    pub count: usize,
    /// An index into the rule's values; that value's output is a number.
    pub by: usize,
}
