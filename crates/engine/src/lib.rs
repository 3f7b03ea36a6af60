//! Templates, plans, intervals, tables and merging. The caller brings the bytes, the time and the threads.
//!
//! A [`Decoder`] turns messages into data sets. A [`Shard`] loads those into columns of normalised flows (`flow`),
//! and runs each `rule` over them into a [`Window`] of tables. [`Closed`] merges the shards' windows into records.

#![forbid(unsafe_code)]

mod counters;
mod decode;
mod export;
mod flow;
mod lane;
mod parcel;
mod program;
mod rule;
mod shard;
mod table;
mod varint;
mod window;

pub use counters::{Count, Counters, Group, RuleCounters};
pub use decode::{DataSet, Decoder, Directory, ExporterReport, Origin, SetQueue, SetSink, Tally};
pub use export::{Closed, Dumper, Finished, Losses, Restored, Summary};
pub use parcel::Parcel;
pub use program::Program;
pub use rule::{Aggregation, RuleId};
pub use shard::{Bursts, Shard};
pub use table::{Budget, Pool};
pub use window::{Outlet, Window, WindowId};
