//! The groups of a flow sample's fields that a reader can do without.

use super::sample::FlowSample;
use crate::{ElementId, TransportFields, ie};

const LINK: u8 = 1;
const TRANSPORT: u8 = 2;
const ROUTING: u8 = 4;

/// A set of groups, with a bit for each. A field that is in no group is always read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SflowParts(pub u8);

impl SflowParts {
    pub const ALL: Self = Self(LINK | TRANSPORT | ROUTING);

    /// The groups that have these elements.
    pub fn with(elements: impl IntoIterator<Item = ElementId>) -> Self {
        let group = |element| match element {
            ie::sourceMacAddress
            | ie::destinationMacAddress
            | ie::ethernetType
            | ie::vlanId
            | ie::postVlanId
            | ie::dot1qVlanId
            | ie::dot1qCustomerVlanId
            | ie::mplsTopLabelStackSection => LINK,
            ie::ipTTL
            | ie::sourceTransportPort
            | ie::destinationTransportPort
            | ie::tcpControlBits
            | ie::icmpTypeCodeIPv4
            | ie::icmpTypeCodeIPv6 => TRANSPORT,
            ie::ipNextHopIPv4Address
            | ie::ipNextHopIPv6Address
            | ie::sourceIPv4PrefixLength
            | ie::destinationIPv4PrefixLength
            | ie::sourceIPv6PrefixLength
            | ie::destinationIPv6PrefixLength
            | ie::bgpNextHopIPv4Address
            | ie::bgpNextHopIPv6Address
            | ie::bgpSourceAsNumber
            | ie::bgpDestinationAsNumber
            | ie::bgpPrevAdjacentAsNumber
            | ie::bgpNextAdjacentAsNumber => ROUTING,
            _ => 0,
        };
        Self(elements.into_iter().fold(0, |parts, element| parts | group(element)))
    }
}

impl FlowSample<'_> {
    /// Leaves out the other groups. If `parts` is a constant, the compiler drops the work of reading them too.
    #[inline(always)]
    pub fn keep(&mut self, SflowParts(parts): SflowParts) {
        let packet = &mut self.packet;
        if parts & LINK == 0 {
            (packet.link, packet.top_label) = (None, None);
            (packet.outer_vlan, packet.inner_vlan, self.switch) = (None, None, None);
        }
        if let (0, Some(ip)) = (parts & TRANSPORT, &mut packet.ip) {
            (ip.ttl, ip.transport) = (None, TransportFields::default());
        }
        if parts & ROUTING == 0 {
            (self.router, self.gateway) = (None, None);
        }
    }
}
