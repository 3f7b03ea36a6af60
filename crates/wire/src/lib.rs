//! Reads IPFIX, NetFlow and sFlow, writes IPFIX, and holds the element registry. It does no I/O.

#![forbid(unsafe_code)]

mod data_type;
mod element;
mod encode;
mod list;
mod message;
mod packet;
mod records;
pub mod set_id;
mod sflow;
mod template;
mod value;
mod version;

pub use data_type::{DataType, Semantics};
pub use element::{EXPORTER_ADDRESSES, Element, ElementId, REGISTRY, ie};
pub use encode::{MAX_MESSAGE, MessageWriter, put_template, put_variable};
pub use list::{List, ListItem};
pub use message::{Header, Malformed, Message, Set, SetKind, Sets, ipfix_message_length, split_joined_messages};
pub use packet::{EthernetFrame, IpFragment, IpPacket, LinkType, NoPacket, TransportFields, be_u16_at, ip_protocol};
pub use records::{Field, Layout, LayoutId, Records, Stream};
pub use sflow::{FlowSample, SFLOW_RECORD_ROOM, SflowParts, SflowSample, SflowSamples};
pub use template::{FieldSpec, Template, TemplateRecord, TemplateRecords, VARIABLE, split_field};
pub use value::{Value, ntp_to_unix, read_address, read_unsigned};
pub use version::Version;
