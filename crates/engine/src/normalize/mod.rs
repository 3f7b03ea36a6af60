//! The normalize stage: from data sets to a batch of flows, in columns that are the same for every template.
//!
//! It works out times, scales by sampling rates, splits biflows, turns running totals into increases, finds
//! announced names, and drops duplicates or joins the views of a flow.

mod chunk;
mod correlate;
mod dedup;
mod direction;
mod firewall;
mod flow_cache;
mod identity;
mod increases;
mod input;
mod load;
mod names;
mod normalizer;
mod originals;
mod plan;
mod plan_cache;
mod resolver;
mod sampled_packet;
mod scaling;
mod settings;
mod striped_cache;
mod time_format;
mod times;
mod totals;
mod unpacking;

pub(crate) use direction::Direction;
pub use flow_cache::FlowCaches;
pub(crate) use normalizer::{Normalizer, SetPosition};
pub(crate) use originals::{OriginalRecord, OriginalRecords};
pub(crate) use plan::{LoadPlan, is_scaled};
pub(crate) use resolver::{RecordResolver, ResolvedRecord};
pub(crate) use settings::NormalizeSettings;
pub(crate) use time_format::{LAST_TIME, is_flow_time, is_relative_time};
