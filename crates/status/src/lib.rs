//! Shows a snapshot of the mediator as a web page, as JSON, as Prometheus metrics and in a terminal.

#![forbid(unsafe_code)]

mod client;
mod connection;
mod handler;
mod label_limiter;
mod latency;
mod metrics;
mod routes;
mod row_metrics;
mod server;
mod snapshot;
mod top;

pub use client::fetch;
pub use latency::{Bucket, Latency, Percentile};
pub use routes::{RouteMapStatus, RouterStatus};
pub use row_metrics::{JsonRow, RowMetrics};
pub use server::StatusServer;
pub use snapshot::{
    Checkpoints, Counts, ExporterStatus, InputStatus, Latencies, Memory, OutputStatus, QueueStatus, Reloads,
    RuleStatus, ShardStatus, Snapshot, TeeStatus,
};
pub use top::{TopOptions, top};
