//! Templates, plans, intervals, tables and merging. The caller brings the bytes, the time and the threads.
//!
//! A [`Decoder`] turns messages into data sets. A [`Shard`] loads those into columns of normalised flows (`flow`),
//! and runs each `rule` over them into a [`Window`] of tables. [`Closed`] merges the shards' windows into records.

#![forbid(unsafe_code)]

mod counters;
mod decode;
mod export;
mod flow;
mod program;
mod rule;
mod shard;
mod table;
mod varint;
mod window;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use counters::{Count, Counters, Group, RuleCounters};
pub use decode::{DataSet, Decoder, Directory, ExporterReport, Origin, SetQueue, SetSink, Tally};
pub use export::{Closed, Dumper, Finished, Losses, Restored, Summary};
pub use program::Program;
pub use rule::{Aggregation, RuleId};
pub use shard::Shard;
pub use table::{Budget, Pool};
pub use window::{Outlet, Window, WindowId};

/// A panic ends the process, so a poisoned lock needs no handling of its own.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
