//! What is found under MPLS labels.

use std::net::Ipv6Addr;

use super::*;

/// A transport label and a service label; with explicit nulls on top; with an entropy label in the middle and at the end.
const STACKS: [&[u32]; 4] = [&[16, 17], &[0, 2, 17], &[16, 7, 0x45000, 17], &[17, 7, 0x60000]];
/// Taken for IPv6, a frame from this address has TCP from a global address.
const SOURCE_MAC: [u8; 6] = [TCP, 64, 0x20, 1, 0x0d, 0xb8];

fn labelled(labels: &[u32], payload: &[u8]) -> Vec<u8> {
    let entry = |(at, label): (usize, &u32)| (label << 12 | u32::from(at + 1 == labels.len()) << 8 | 64).to_be_bytes();
    ethernet(&[0x8847], &labels.iter().enumerate().flat_map(entry).chain(payload.iter().copied()).collect::<Vec<_>>())
}

/// Taken for IPv6, the frame states the length of most frames here.
fn inner_frame(first_octet: u8, tags: &[u16], payload: &[u8]) -> Vec<u8> {
    [&[first_octet, 0, 0, 60, 0, 24][..], &SOURCE_MAC, &words(tags), payload].concat()
}

fn ipv6_from(source: &str) -> Vec<u8> {
    let mut packet = ipv6(TCP, &SEGMENT);
    packet[8..24].copy_from_slice(&source.parse::<Ipv6Addr>().unwrap().octets());
    packet[24..26].copy_from_slice(&[0x20, 1]);
    packet
}

fn ipv4_from(source: [u8; 4]) -> Vec<u8> {
    let mut packet = ipv4(TCP, 0, &SEGMENT);
    packet[12..16].copy_from_slice(&source);
    with_checksum(packet)
}

fn source_and_length(packet: Result<IpPacket<'_>, NoPacket>) -> Option<(IpAddr, usize)> {
    packet.ok().map(|packet| (packet.source(), packet.stated_length))
}

/// Requires that the whole frame gives `packet`, and that no part of it gives any other, with its size known or not.
fn assert_carries(frame: &[u8], packet: Option<&[u8]>) {
    let expected = packet.map(|packet| source_and_length(IpPacket::parse(packet)).unwrap());
    for size in [None, Some(frame.len() as u16), Some(frame.len() as u16 + 4)] {
        for end in 14..=frame.len() {
            let found = source_and_length(EthernetFrame::parse(&frame[..end]).unwrap().ip_packet(size));
            let lacks_header = end < frame.len() - SEGMENT.len();
            assert_eq!(found, expected.filter(|_| !lacks_header), "{frame:02x?} to {end}, size {size:?}");
        }
    }
}

#[test]
fn a_pseudowire_gives_its_inner_packet_whatever_its_addresses_start_with() {
    let packets = [(0x0800, ipv4(TCP, 0, &SEGMENT)), (0x86dd, ipv6_from("2001:2001::1")), (0x86dd, ipv6_from("::"))];
    for first_octet in 0..=255 {
        for (ether_type, packet) in &packets {
            for tags in [&[][..], &[0x8100, 5], &[0x88a8, 5, 0x8100, 6]] {
                let frame = inner_frame(first_octet, &[tags, &[*ether_type]].concat(), packet);
                for control_word in [&[][..], &[0, 0, 0, 0], &[0, 0, 0x45, 7]] {
                    let stack = STACKS[usize::from(first_octet) % STACKS.len()];
                    assert_carries(&labelled(stack, &[control_word, &frame].concat()), Some(packet));
                }
            }
        }
    }
}

#[test]
fn a_bare_packet_is_found_even_if_its_source_address_looks_like_an_ether_type() {
    let v4 = [[192, 0, 2, 1], [8, 0, 0x45, 0], [0x86, 0xdd, 0x60, 0], [0x81, 0, 0, 5], [0x88, 0x47, 1, 0]];
    let v6 = ["2001:db8::1", "fd00:1:800:4500::1", "2001:db8:8100:5::1", "2001:db8:8847::1", "2001:db8:806::1"];
    for packet in v4.map(ipv4_from).into_iter().chain(v6.map(ipv6_from)) {
        for stack in STACKS.into_iter().chain([&[if packet[0] == 0x45 { 0 } else { 2 }][..]]) {
            assert_carries(&labelled(stack, &packet), Some(&packet));
        }
    }
    let unassigned = ipv6(TCP, &SEGMENT);
    assert_carries(&labelled(&[16, 2], &unassigned), Some(&unassigned));
    assert_carries(&labelled(&[16, 17], &unassigned), None);
}

#[test]
fn a_frame_whose_addresses_pass_the_checksum_is_still_a_frame() {
    let packet = ipv4(TCP, 0, &SEGMENT);
    assert_carries_whole(&labelled(&[17], &with_checksum(inner_frame(0x45, &[0x0800], &packet))), &packet);
}

fn assert_carries_whole(frame: &[u8], packet: &[u8]) {
    assert_eq!(LinkType::Ethernet.ip_packet(frame), Ok(IpPacket::parse(packet).unwrap()));
}

#[test]
fn a_pseudowire_may_carry_pppoe_or_labels() {
    let packet = ipv4(TCP, 0, &SEGMENT);
    assert_carries_whole(&labelled(&[17], &inner_frame(0x48, &[0x8864, 0x1100, 1, 42, 0x0021], &packet)), &packet);
    let nested = labelled(&[17], &labelled(&[18], &inner_frame(0x64, &[0x0800], &packet)));
    assert_carries_whole(&nested, &packet);
}

#[test]
fn other_traffic_and_damaged_headers_give_no_packet() {
    let arp = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &SOURCE_MAC, &[0; 32]].concat();
    let mut wrong_checksum = ipv4(TCP, 0, &SEGMENT);
    wrong_checksum[8] -= 1;
    let mut too_short = ipv4(TCP, 0, &SEGMENT);
    too_short[3] = 19;
    for first_octet in [0x00, 0x45, 0x4c, 0x60, 0x6c] {
        for (ether_type, payload) in
            [(0x0806, &arp), (0x88cc, &vec![7; 46]), (0x0800, &wrong_checksum), (0x86dd, &ipv4(TCP, 0, &SEGMENT))]
        {
            assert_carries(&labelled(&[16, 17], &inner_frame(first_octet, &[ether_type], payload)), None);
        }
    }
    assert_carries(&labelled(&[0], &wrong_checksum), None);
    assert_carries(&labelled(&[17], &with_checksum(too_short)), None);
}

#[test]
fn a_length_that_the_frames_size_rules_out_is_not_believed() {
    let found = |packet: &[u8], size| EthernetFrame::parse(&labelled(&[17], packet)).unwrap().ip_packet(size).is_ok();
    let long = ipv4(TCP, 0, &[0; 1000]);
    assert_eq!([None, Some(1038), Some(200)].map(|size| found(&long[..100], size)), [true, true, false]);
    assert_eq!([None, Some(78), Some(1500)].map(|size| found(&ipv6_from("2001:db8::1"), size)), [true, true, false]);
}
