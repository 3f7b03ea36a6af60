//! The merger: it decides when intervals close, and takes their tables from the shards to the outputs.

mod checkpoints;
mod control;
mod deadlines;
mod delivery;
mod export;
mod idle;
mod intervals;
mod parts;
mod progress;
mod row_metrics;
mod stop;

pub(crate) use control::MergerRequest;
pub use export::{ExportContext, by_interval, export_interval, warn_of_early_rows, warn_of_unremembered_keys};
#[cfg(test)]
pub(crate) use intervals::ShardGroup;
pub(crate) use intervals::{Merger, MergerSetup};
pub(crate) use stop::StopMode;
