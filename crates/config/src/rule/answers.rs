//! Which of an interval's rows a rule gives.

use flowfold_wire::Field;

use super::condition::Pattern;

/// Only a number can be judged, ranked by, or served as a metric.
pub(crate) fn is_number(field: &Field) -> bool {
    field.data_type.is_unsigned() || field.data_type.is_signed() || field.data_type.is_float()
}

/// Keeps an interval's largest rows, and folds the others into a remainder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Top {
    pub count: usize,
    /// An index into the rule's values; that value's output is a number.
    pub by: usize,
    /// The indexes of the keys within each of whose values the rows are ranked.
    pub per: Vec<usize>,
}

/// Holds when a row has the value, and that fits one of `any_of` (if there are any) and none of `none_of`.
#[derive(Clone, Debug, PartialEq)]
pub struct Threshold {
    /// An index into the rule's values; that value's output is a number, and the patterns are of its type.
    pub value: usize,
    /// If this is set, the value is a sum, and float patterns judge its rate: the sum times this, a second.
    pub per_second: Option<u32>,
    pub any_of: Vec<Pattern>,
    pub none_of: Vec<Pattern>,
}

/// Gives a known key a row of zeros for an interval in which it had no traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZeroRows {
    /// How long a key stays known after its last traffic.
    pub keep: u64,
    /// The most keys that are known at once.
    pub keys: usize,
}
