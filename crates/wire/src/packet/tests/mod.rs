//! Tests of the packet parser.

mod pseudowires;

use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;

use super::ip_protocol::*;
use super::{EthernetFrame, IpFragment, IpPacket, LinkType, NoPacket, TransportFields};

const MACS: [u8; 12] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
/// From port 1000 to port 80, with SYN and ACK.
const SEGMENT: [u8; 20] = [3, 232, 0, 80, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0x12, 0, 0, 0, 0, 0, 0];

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn ipv4(protocol: u8, flags_and_offset: u16, payload: &[u8]) -> Vec<u8> {
    let header = words(&[0x45b8, 20 + payload.len() as u16, 7, flags_and_offset]);
    with_checksum([&header[..], &[64, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2], payload].concat())
}

/// Sets octets 10 and 11 so that the first twenty pass as an IPv4 header.
fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes[10..12].fill(0);
    let sum: u32 = bytes[..20].chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
    bytes[10..12].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
    bytes
}

fn ipv6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    let header = words(&[0x6b80, 0, payload.len() as u16]);
    [&header[..], &[next_header, 64], &[1; 16], &[2; 16], payload].concat()
}

fn ethernet(tags: &[u16], payload: &[u8]) -> Vec<u8> {
    [&MACS[..], &words(tags), payload].concat()
}

/// The ports, the TCP flags, and the ICMP type and code.
fn transport(packet: &IpPacket<'_>) -> [Option<u16>; 4] {
    let fields = TransportFields::of(packet);
    [fields.source_port, fields.destination_port, fields.tcp_flags, fields.icmp_type_code]
}

#[test]
fn both_versions_give_their_fields_without_the_padding() {
    let v4 = (ipv4(TCP, 0x4000, &SEGMENT), 4, 40, [IpAddr::from([192, 0, 2, 1]), [192, 0, 2, 2].into()]);
    let v6 = (ipv6(TCP, &SEGMENT), 6, 60, [IpAddr::from([1_u8; 16]), [2_u8; 16].into()]);
    for (mut bytes, version, length, addresses) in [v4, v6] {
        bytes.extend([0; 6]);
        let packet = IpPacket::parse(&bytes).unwrap();
        assert_eq!([packet.source(), packet.destination()], addresses);
        assert_eq!([packet.version(), packet.protocol, packet.class_of_service, packet.ttl], [version, TCP, 0xb8, 64]);
        assert_eq!([packet.stated_length, packet.length], [length; 2]);
        assert_eq!(packet.payload, SEGMENT);
        assert!(packet.fragment.is_none() && !packet.cut_off && !packet.headers_cut_off);
        assert_eq!(transport(&packet), [1000, 80, 0x12, 0].map(Some));
    }
}

#[test]
fn every_link_type_leads_to_the_packet_and_every_cut_before_its_payload_is_reported() {
    let packet = ipv4(TCP, 0, &SEGMENT);
    for (number, header) in [
        (0, vec![2, 0, 0, 0]),
        (1, ethernet(&[0x0800], &[])),
        (1, ethernet(&[0x88a8, 5, 0x9100, 6, 0x8100, 7, 0x0800], &[])),
        (1, ethernet(&[0x8847, 1, 0x0040, 2, 0x0140], &[])),
        (1, ethernet(&[0x8847, 2, 0x0140], &ethernet(&[0x8100, 7, 0x0800], &[]))),
        (1, ethernet(&[0x8848, 2, 0x0140, 0, 9], &ethernet(&[0x0800], &[]))),
        (1, ethernet(&[0x8100, 5, 0x8864, 0x1100, 1, 42, 0x0021], &[])),
        (9, words(&[0x0021])),
        (50, words(&[0xff03, 0x0021])),
        (101, vec![]),
        (104, words(&[0x0f00, 0x0800])),
        (113, words(&[0, 1, 6, 0, 0, 0, 0, 0x0800])),
        (276, words(&[0x0800, 0, 0, 1, 1, 6, 0, 0, 0, 0])),
    ] {
        let link = LinkType::from_number(number).unwrap();
        let frame = [&header[..], &packet].concat();
        assert_eq!(link.ip_packet(&frame).unwrap().payload, SEGMENT, "{header:x?}");
        for end in 0..frame.len() - SEGMENT.len() {
            assert_eq!(link.ip_packet(&frame[..end]), Err(NoPacket::CutOff), "{header:x?} to {end}");
        }
    }
    assert_eq!(LinkType::from_number(105), None);
}

#[test]
fn a_frame_without_a_packet_still_has_addresses_and_the_outer_vlan() {
    let arp = ethernet(&[0x88a8, 0xe005, 0x8100, 6, 0x0806], &[0; 28]);
    for (end, vlan_id, cause) in [
        (arp.len(), Some(5), NoPacket::OtherTraffic),
        (18, Some(5), NoPacket::CutOff),
        (17, None, NoPacket::CutOff),
        (14, None, NoPacket::CutOff),
    ] {
        let frame = EthernetFrame::parse(&arp[..end]).unwrap();
        assert_eq!([frame.destination, frame.source].concat(), MACS);
        assert_eq!(frame.vlan_id, vlan_id);
        assert_eq!(frame.ip_packet(None), Err(cause));
    }
    assert!(EthernetFrame::parse(&arp[..13]).is_none());
}

#[test]
fn only_an_ethernet_frame_reads_past_macsec_and_only_in_the_clear() {
    let packet = ipv4(TCP, 0, &SEGMENT);
    for tag in [&[0x88e5, 0, 0, 1][..], &[0x88e5, 46, 0, 1], &[0x88e5, 0x2000, 0, 1, 9, 9, 9, 9]] {
        let bytes = ethernet(&[tag, &[0x8100, 5, 0x0800]].concat(), &packet);
        let frame = EthernetFrame::parse(&bytes).unwrap();
        assert_eq!(frame.vlan_id, Some(5));
        assert_eq!(frame.ip_packet(None).unwrap().payload, SEGMENT);
        assert_eq!(LinkType::Ethernet.ip_packet(&bytes), Err(NoPacket::OtherTraffic));
    }
    let encrypted = ethernet(&[0x88e5, 0x0c00, 0, 1, 0x0800], &packet);
    assert_eq!(EthernetFrame::parse(&encrypted).unwrap().ip_packet(None), Err(NoPacket::OtherTraffic));
}

#[test]
fn a_length_of_zero_is_kept_beside_the_captured_length() {
    for (mut bytes, low_octet, stated) in [(ipv4(TCP, 0, &SEGMENT), 3, 0), (ipv6(TCP, &SEGMENT), 5, 40)] {
        bytes[low_octet] = 0;
        let packet = IpPacket::parse(&bytes).unwrap();
        assert_eq!([packet.stated_length, packet.length], [stated, bytes.len()]);
        assert_eq!(packet.payload, SEGMENT);
    }
}

#[test]
fn cut_off_headers_are_marked_or_refused() {
    let bytes = ipv6(HOP_BY_HOP, &[[ROUTING, 0, 0, 0, 0, 0, 0, 0], [TCP, 1, 0, 0, 0, 0, 0, 0]].concat());
    let packet = IpPacket::parse(&bytes).unwrap();
    assert!(packet.headers_cut_off);
    assert_eq!(packet.protocol, ROUTING);

    let mut bytes = ipv4(TCP, 0, &SEGMENT);
    bytes[3] = 19;
    assert!(IpPacket::parse(&bytes).unwrap().headers_cut_off);
    bytes[0] = 0x4f;
    assert_eq!(IpPacket::parse(&bytes), Err(NoPacket::CutOff));
}

#[test]
fn transport_fields_are_zero_where_absent_and_none_where_cut_off() {
    let of = |bytes: &[u8]| transport(&IpPacket::parse(bytes).unwrap());
    assert_eq!(of(&ipv4(TCP, 0, &SEGMENT)[..23]), [Some(1000), None, None, Some(0)]);
    assert_eq!(of(&ipv4(ICMP, 0, &[3, 1])), [0, 0, 0, 0x0301].map(Some));
    assert_eq!(of(&ipv6(ICMPV6, &[128])), [Some(0), Some(0), Some(0), None]);
    assert_eq!(of(&ipv4(47, 0, &SEGMENT)), [Some(0); 4]);
    assert_eq!(of(&ipv4(TCP, 1, &SEGMENT)), [Some(0); 4]);
    for protocol in [UDP, DCCP, SCTP, UDP_LITE] {
        assert_eq!(of(&ipv4(protocol, 0x2000, &SEGMENT)), [1000, 80, 0, 0].map(Some));
    }
}

#[test]
fn fragments_give_their_offset_in_octets() {
    for bytes in [ipv4(UDP, 0x2003, &[]), ipv6(FRAGMENT, &[UDP, 0, 0, 25, 0, 0, 0, 7])] {
        let packet = IpPacket::parse(&bytes).unwrap();
        assert_eq!(packet.fragment, Some(IpFragment { id: 7, offset: 24, more: true }));
        assert_eq!(packet.protocol, UDP);
    }
}

#[test]
fn the_upper_layer_lies_past_authentication_except_in_a_later_fragment() {
    let authenticated = [&[TCP, 1][..], &[0; 10], &SEGMENT].concat();
    let headers = [[DESTINATION_OPTIONS, 0, 0, 1, 0, 0, 0, 7], [AUTHENTICATION, 0, 0, 0, 0, 0, 0, 0]].concat();
    for (bytes, before, after) in [
        (ipv4(AUTHENTICATION, 0, &authenticated), AUTHENTICATION, TCP),
        (ipv4(AUTHENTICATION, 1, &authenticated), AUTHENTICATION, AUTHENTICATION),
        (ipv4(ROUTING, 0, &authenticated), ROUTING, ROUTING),
        (ipv6(FRAGMENT, &[&headers[..], &authenticated].concat()), DESTINATION_OPTIONS, TCP),
    ] {
        let mut packet = IpPacket::parse(&bytes).unwrap();
        assert_eq!(packet.protocol, before);
        packet.skip_to_upper_layer();
        assert_eq!(packet.protocol, after);
        assert_eq!(packet.payload == SEGMENT, after == TCP);
    }
}

/// Mostly words that steer the parser, since random ones would seldom get past the first header.
fn header_words() -> impl Strategy<Value = Vec<u8>> {
    let steering = [0, 1, 0x21, 0x0100, 0x0800, 0x2c00, 0x3301, 0x3c00, 0x4500, 0x6000, 0x8100, 0x8847, 0x8864, 0x88e5];
    let word = prop_oneof![4 => proptest::sample::select(steering.to_vec()), 1 => any::<u16>()];
    vec(word, 0..64).prop_map(|chosen| words(&chosen))
}

proptest! {
    #[test]
    fn no_input_panics(bytes in header_words()) {
        let links = [0, 1, 9, 101, 104, 113, 276].map(|number| LinkType::from_number(number).unwrap());
        for start in 0..bytes.len() {
            for frame in [&bytes[start..], &bytes[..start], &bytes[start..bytes.len() - 1]] {
                let sampled = EthernetFrame::parse(frame).map(|frame| frame.ip_packet(None));
                for mut packet in links.iter().map(|link| link.ip_packet(frame)).chain(sampled).flatten() {
                    packet.skip_to_upper_layer();
                    TransportFields::of(&packet);
                    prop_assert!(packet.payload.len() < frame.len());
                }
            }
        }
    }
}
