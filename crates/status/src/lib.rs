//! What an operator watches: a snapshot of the mediator, served as a page, as JSON and as Prometheus metrics, and
//! drawn in a terminal.

mod client;
mod connection;
mod latency;
mod metrics;
mod roster;
mod routes;
mod server;
mod snapshot;
mod top;

pub use client::fetch;
pub use latency::{Bucket, Latency, Percentile};
pub use server::Server;
pub use snapshot::{
    Checkpoints, Counts, Exporter, Input, Latencies, Memory, Output, Queue, Reloads, Rule, Shard, Snapshot,
};
pub use top::{TopOptions, top};
