//! What a rule's rows are: their intervals, how their keys are packed, and the state of each value.

mod aggregation;
mod change_log;
mod dictionary;
mod function;
mod identity;
mod interval;
mod packing;
mod rates;
mod side;
mod sketch;
mod table_key;
mod tables;
mod value;
mod wide;

pub use aggregation::{Aggregation, RuleId};
pub use change_log::ChangeLog;
pub(crate) use dictionary::Dictionary;
pub(crate) use function::{AggregateFunction, Operator, Share, add_saturating};
pub(crate) use identity::predecessors;
pub(crate) use interval::{IntervalBounds, count_intervals, fewest_intervals, interval_at, is_imposed};
pub(crate) use packing::{BitField, KeyPacking};
pub(crate) use side::{SUMMARY_WORDS, SideKind};
pub(crate) use sketch::{REGISTERS, Sketches, dense_entries, is_single_entry, sketch_entries};
pub(crate) use table_key::KeyCoding;
pub use tables::{IntervalId, IntervalTables};
pub(crate) use value::AggregateValue;
