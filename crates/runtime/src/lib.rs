//! The threads of `flowfold run`: the shards, the merger and the supervisor, and the inputs that feed them.

#![forbid(unsafe_code)]

mod handover;
mod inputs;
mod merger;
mod outputs;
mod placement;
mod pools;
mod receive;
mod shard;
mod shared;
mod signals;
mod snapshot;
mod start;
mod state;
mod stations;
mod stats;
mod supervisor;
#[cfg(test)]
mod tests;
mod upgrade;

pub use merger::{ExportContext, by_interval, export_interval, warn_of_early_rows, warn_of_unremembered_keys};
pub use placement::{Sizing, settings_of, table_budget, xdp_settings};
pub use start::run;
pub use state::{StrandedRows, find_stranded, saved_names};
pub use stats::{Timing, add_rule_counters, engine_snapshot, list_counts, route_status};
pub use upgrade::check_upgrade;
