//! The stages that a record goes through. The caller brings the bytes, the time and the threads.
//!
//! [`Shard::process`] runs `decode`, `normalize` and `enrich`, and then `select`, `key`, `distribute` and `fold` for
//! each rule. When an interval closes, `merge` combines the shards' tables and `encode` writes their rows. No stage
//! uses one that comes after it.

#![forbid(unsafe_code)]

// What the stages share.
mod batch;
mod counters;
mod cryptopan;
mod own_elements;
mod rule;
mod table;
mod varint;

// The stages.
mod decode;
mod distribute;
mod encode;
mod enrich;
mod fold;
mod key;
mod merge;
mod normalize;
mod select;

// What puts the stages together.
mod known_keys;
mod offline;
mod partial;
mod program;
mod shard;

pub use counters::{Count, CountGroup, Counters, RuleCounters};
pub use decode::{DataSets, Decoder, ExporterReport, Origin, RateWait, RawMessage, SessionFormat, SessionTable};
pub use encode::{LossReport, LossTotals, RowEncoder};
pub use fold::{EvictionCandidate, SaveMode, SavedChanges, ShardEvents, choose_evictions};
pub use known_keys::KnownKeys;
pub use merge::{ClosedInterval, ExportSummary, Merge, MergedRows};
pub use normalize::FlowCaches;
pub use offline::{Dumper, IpfixDumper, Shuffle, ShuffleBatch, ShuffleLimits};
pub use partial::RestoredIntervals;
pub use program::{CompiledRule, Program};
pub use rule::{Aggregation, ChangeLog, IntervalId, IntervalTables, RuleId};
pub use shard::{Received, Shard, ShardContext, ShardInput};
pub use table::{Budget, MemoryLease, MergeScratch, Pool};
