//! What the first octets of a sampled packet say about its flow.

use std::net::IpAddr;

use flowfold_wire::{ElementId, EthernetFrame, IpPacket, TransportFields, ie, read_unsigned};

/// The elements that a sampled packet supplies beside its addresses.
const NUMBERS: [ElementId; 11] = [
    ie::ipTotalLength,
    ie::ipVersion,
    ie::protocolIdentifier,
    ie::ipClassOfService,
    ie::sourceTransportPort,
    ie::destinationTransportPort,
    ie::tcpControlBits,
    ie::sourceMacAddress,
    ie::destinationMacAddress,
    ie::vlanId,
    ie::dot1qVlanId,
];

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SampledPacket {
    /// The source and the destination.
    pub(super) addresses: [Option<IpAddr>; 2],
    numbers: [Option<u64>; NUMBERS.len()],
}

impl SampledPacket {
    /// The index of `ipTotalLength`.
    pub(super) const IP_LENGTH: usize = 0;

    /// The index by which [`Self::number`] gives an element, if a sampled packet has it.
    pub(super) fn index_of(element: ElementId) -> Option<usize> {
        NUMBERS.iter().position(|&known| known == element)
    }

    pub(super) fn number(&self, index: usize) -> Option<u64> {
        self.numbers[index]
    }

    /// Takes what it can from a packet that may be cut off anywhere. Of a pseudowire, the MAC addresses and the VLAN are
    /// the outer frame's, and the rest is the inner packet's. A `frame_size` of zero is not known.
    pub(super) fn parse(bytes: &[u8], has_ethernet: bool, frame_size: u64) -> Self {
        let mut sample = Self::default();
        let [
            length,
            version,
            protocol,
            class,
            source_port,
            destination_port,
            flags,
            source_mac,
            destination_mac,
            vlan,
            dot1q,
        ] = &mut sample.numbers;
        let packet = if has_ethernet {
            let Some(frame) = EthernetFrame::parse(bytes) else { return sample };
            *source_mac = Some(read_unsigned(&frame.source));
            *destination_mac = Some(read_unsigned(&frame.destination));
            *vlan = frame.vlan_id.map(u64::from);
            *dot1q = *vlan;
            frame.ip_packet(u16::try_from(frame_size).ok().filter(|&size| size > 0))
        } else {
            IpPacket::parse(bytes)
        };
        let Ok(mut packet) = packet else { return sample };
        packet.skip_to_upper_layer();
        let transport = TransportFields::of(&packet);
        *length = Some(packet.stated_length as u64);
        *version = Some(packet.version().into());
        *protocol = Some(packet.protocol.into());
        *class = Some(packet.class_of_service.into());
        *source_port = transport.source_port.map(u64::from);
        *destination_port = transport.destination_port.map(u64::from);
        *flags = transport.tcp_flags.map(u64::from);
        sample.addresses = [Some(packet.source()), Some(packet.destination())];
        sample
    }
}
