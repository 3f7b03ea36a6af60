//! What the threads count and time.

mod engine;
mod routes;
mod shard;
mod timing;

pub(crate) use engine::owned_counts;
pub use engine::{add_rule_counters, engine_snapshot, list_counts};
pub use routes::route_status;
pub(crate) use shard::{CpuPlace, ShardStats, ShardTimings};
pub(crate) use timing::BurstRecorder;
pub use timing::Timing;
