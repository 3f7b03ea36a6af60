//! Reads sFlow version 5 (sflow.org/sflow_version_5.txt), and restates each flow sample as an IPFIX record.

mod datagram;
mod packet;
mod parts;
mod record;
mod sample;
mod xdr;

pub(crate) use datagram::SflowHeader;
pub use datagram::{SflowSample, SflowSamples};
pub use parts::SflowParts;
pub use record::SFLOW_RECORD_ROOM;
pub use sample::FlowSample;
