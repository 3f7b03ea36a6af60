//! The parts of BGP's messages that BMP and MRT both carry.
//!
//! bgpkit-parser decodes the attributes that flowfold keeps. It is not given the others, so that a fault in one cannot
//! cost a route. Prefixes are read here: it reads no VPN routes, and takes a default route for an ADD-PATH identifier.

mod attributes;
mod nlri;

pub(crate) use attributes::{AttributeDecoder, read_next_hop};
pub(crate) use nlri::{AddressFamily, Nlri, NlriEncoding, SubsequentFamily, read_nlri};
