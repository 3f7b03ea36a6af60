//! The fields of a transport header that flow records have.

use std::hint::select_unpredictable;

use super::ip::{IpPacket, ip_protocol};
use super::octets::be_u16_at;

const SOURCE_PORT: usize = 0;
const DESTINATION_PORT: usize = 2;
const ICMP_TYPE_AND_CODE: usize = 0;
const TCP_DATA_OFFSET_AND_FLAGS: usize = 12;
const TCP_FLAGS_MASK: u16 = 0x0fff;

/// A field is `None` where it is cut off. As in a router's flow record, it is zero where the protocol has no such
/// field, and in a later fragment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransportFields {
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub tcp_flags: Option<u16>,
    /// The type times 256, plus the code.
    pub icmp_type_code: Option<u16>,
}

impl TransportFields {
    #[inline(always)]
    pub fn of(packet: &IpPacket<'_>) -> Self {
        use ip_protocol::{DCCP, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};

        let has_header = !packet.is_later_fragment();
        // The protocol changes from one packet to the next, so a branch on it would often be mispredicted.
        let field =
            |exists: bool, at| select_unpredictable(exists & has_header, be_u16_at(packet.payload, at), Some(0));
        let has_ports =
            [TCP, UDP, DCCP, SCTP, UDP_LITE].iter().fold(false, |found, &one| found | (one == packet.protocol));
        Self {
            source_port: field(has_ports, SOURCE_PORT),
            destination_port: field(has_ports, DESTINATION_PORT),
            tcp_flags: field(packet.protocol == TCP, TCP_DATA_OFFSET_AND_FLAGS).map(|bits| bits & TCP_FLAGS_MASK),
            icmp_type_code: field((packet.protocol == ICMP) | (packet.protocol == ICMPV6), ICMP_TYPE_AND_CODE),
        }
    }
}
