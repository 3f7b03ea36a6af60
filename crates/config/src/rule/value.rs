//! What a rule's rows hold.

use flowfold_wire::Field;

use super::key::Source;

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
    /// A delta counter's sum times `factor`, for each second of the row's time. The output is `Float64`.
    Rate {
        of: Source,
        factor: u32,
    },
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
