//! Turning each captured packet into an IPFIX record.

use std::net::IpAddr;

use flowfold_wire::{
    Field, FieldSpec, IpPacket, MAX_MESSAGE, MessageWriter, Template, TransportFields, ie, put_template,
};

use super::chunk::CaptureChunk;

const V4_TEMPLATE: u16 = 256;
const V6_TEMPLATE: u16 = 257;

pub(super) struct PacketMeter {
    writer: MessageWriter,
    record: Vec<u8>,
    /// How many records the finished messages hold, which is the next sequence number.
    sent: u32,
    /// How many records the open message holds.
    open: u32,
    /// The time of the latest packet that had a timestamp.
    time: u64,
}

impl PacketMeter {
    pub(super) fn new() -> Self {
        let mut writer = MessageWriter::new(MAX_MESSAGE);
        for (id, by_version) in [
            (V4_TEMPLATE, [ie::sourceIPv4Address, ie::destinationIPv4Address, ie::icmpTypeCodeIPv4]),
            (V6_TEMPLATE, [ie::sourceIPv6Address, ie::destinationIPv6Address, ie::icmpTypeCodeIPv6]),
        ] {
            let [source, destination, icmp] = by_version;
            let elements = [
                ie::flowStartMilliseconds,
                ie::flowEndMilliseconds,
                source,
                destination,
                ie::sourceTransportPort,
                ie::destinationTransportPort,
                icmp,
                ie::tcpControlBits,
                ie::protocolIdentifier,
                ie::ipClassOfService,
                ie::ipTTL,
                ie::octetDeltaCount,
                ie::packetDeltaCount,
            ];
            let fields = elements.map(|element| FieldSpec { element, length: Field::of(element).length }).into();
            let mut definition = Vec::new();
            let set = put_template(&mut definition, id, &Template { fields, scope: None });
            let fits = writer.push(set, &definition);
            assert!(fits, "two short templates fit an empty message");
        }
        Self { writer, record: Vec::new(), sent: 0, open: 0, time: 0 }
    }

    pub(super) fn add(&mut self, packet: &IpPacket<'_>, time: Option<u64>, chunk: &mut CaptureChunk) {
        self.time = time.unwrap_or(self.time);
        let TransportFields { source_port, destination_port, icmp_type_code, tcp_flags } = TransportFields::of(packet);
        let transport = [source_port, destination_port, icmp_type_code, tcp_flags].map(|field| field.unwrap_or(0));

        let record = &mut self.record;
        record.clear();
        record.extend_from_slice([self.time.to_be_bytes(); 2].as_flattened());
        for address in [packet.source(), packet.destination()] {
            match address {
                IpAddr::V4(address) => record.extend(address.octets()),
                IpAddr::V6(address) => record.extend(address.octets()),
            }
        }
        record.extend_from_slice(transport.map(u16::to_be_bytes).as_flattened());
        record.extend([packet.protocol, packet.class_of_service, packet.ttl]);
        record.extend_from_slice([packet.length as u64, 1].map(u64::to_be_bytes).as_flattened());

        let template = if packet.source().is_ipv4() { V4_TEMPLATE } else { V6_TEMPLATE };
        while !self.writer.push(template, &self.record) {
            self.flush(chunk);
        }
        self.open += 1;
    }

    pub(super) fn flush(&mut self, chunk: &mut CaptureChunk) {
        if self.open > 0 {
            let time = self.time;
            self.writer.finish((time / 1000) as u32, self.sent, 0, |message| chunk.push(message, None, Some(time)));
            self.sent = self.sent.wrapping_add(std::mem::take(&mut self.open));
        }
    }
}
