//! Joins the views that several metering processes have of one flow, and counts it once (RFC 7015, 4.2.1).
//!
//! The records of one process count. They wait in their shard's queue, while the records of the others leave their
//! fields with the flow's stretch, which all shards share. When its wait is over, a record takes the fields it lacks.

mod fields;
mod plan;
mod process;
mod queue;
mod row;
mod stretch;
mod stretches;

pub(super) use plan::CorrelationPlan;
pub(super) use queue::CorrelationQueue;
pub(super) use stretches::Stretches;
