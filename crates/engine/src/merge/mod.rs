//! The merge stage: combines the tables that the shards have for one interval (RFC 7015, 5.4).

mod closed;
mod compose;
mod groups;
mod having;
mod kept;
mod key_history;
mod label;
mod ranking;
mod rows;
mod summary;
mod top;
mod top_rows;

pub use closed::ClosedInterval;
pub(crate) use closed::for_each_part;
pub(crate) use key_history::KeyHistory;
pub use rows::{Merge, MergedRows};
pub use summary::ExportSummary;
