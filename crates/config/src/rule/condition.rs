//! Which flows a rule takes.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::key::Source;

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Field(FieldCondition),
    /// Holds when all conditions of at least one group do.
    AnyOf(Vec<Vec<Condition>>),
    /// Holds when [`Self::AnyOf`] would not.
    NoneOf(Vec<Vec<Condition>>),
}

/// Holds when the flow has the field, and its value fits one of `any_of` (if there are any) and none of `none_of`.
#[derive(Clone, Debug, PartialEq)]
pub struct FieldCondition {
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
    /// Both ends have one IP version.
    Addresses(RangeInclusive<IpAddr>),
    Bytes(Vec<u8>),
}
