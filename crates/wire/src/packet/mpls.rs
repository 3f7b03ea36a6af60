//! Finds the IP packet under an MPLS label stack, which does not say what it carries.
//!
//! It may be IP, or an Ethernet pseudowire with or without a control word (RFC 4448). The first four bits do not tell,
//! as a MAC address can start with any (RFC 8469). So each reading is tried, and the best attested one is taken.

use std::net::IpAddr;

use super::ether::{ETHERNET, EtherPayload, ether_type};
use super::ip::{IpPacket, NoPacket, has_ipv4_checksum, ip_protocol};
use super::octets::skip;

const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 0x100;
const IPV6_EXPLICIT_NULL: u32 = 2;
const CONTROL_WORD_LENGTH: usize = 4;
/// How many label stacks are read, each in a pseudowire of the one before.
const MOST_STACKS: usize = 3;
/// How far a packet's length may be from what its frame's size leaves for it. Frames have padding and trailers, and
/// devices differ in which headers they count.
const LENGTH_TOLERANCE: isize = 64;
/// No link's MTU is larger.
const LONGEST_PACKET: usize = 16 << 10;
/// The start of an ARP packet for IPv4 over Ethernet.
const ARP_HEADER: [u8; 6] = [0, 1, 8, 0, 6, 4];

/// What a header has beside its version and a possible length, weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    Nothing,
    AssignedAddresses,
    Checksum,
}

struct Reading<'a> {
    packet: IpPacket<'a>,
    fills_frame: bool,
    evidence: Evidence,
}

/// `stack` starts at the top label. `uncaptured` is the frame's size on the wire less its captured size, if known.
pub(crate) fn ip_packet(stack: &[u8], uncaptured: Option<isize>) -> Result<IpPacket<'_>, NoPacket> {
    read_stack(stack, uncaptured, MOST_STACKS).map(|reading| reading.packet)
}

fn read_stack(stack: &[u8], uncaptured: Option<isize>, stacks: usize) -> Result<Reading<'_>, NoPacket> {
    let (bottom_label, payload) = past_labels(stack).ok_or(NoPacket::CutOff)?;
    let mut bare = read_ip(payload, uncaptured).and_then(|reading| {
        let is_believed = reading.evidence == Evidence::Checksum
            || bottom_label == IPV6_EXPLICIT_NULL
            || (reading.evidence == Evidence::AssignedAddresses
                && if uncaptured.is_some() { reading.fills_frame } else { is_usual(&reading.packet) });
        if is_believed { Ok(reading) } else { Err(NoPacket::OtherTraffic) }
    });

    let may_have_control_word = payload.first().is_some_and(|first| first >> 4 == 0);
    let mut framed = Err(NoPacket::OtherTraffic);
    for frame in
        [Some(payload), may_have_control_word.then(|| skip(payload, CONTROL_WORD_LENGTH))].into_iter().flatten()
    {
        let inner = EtherPayload::after(ETHERNET, frame).ok_or(NoPacket::CutOff).map(EtherPayload::past_vlan_tags);
        let reading = match inner {
            Ok(inner) if inner.ether_type == ether_type::ARP && inner.bytes.starts_with(&ARP_HEADER) => {
                return Err(NoPacket::OtherTraffic);
            }
            Ok(inner) if inner.is_mpls() && stacks > 1 => read_stack(inner.bytes, uncaptured, stacks - 1),
            _ => inner.and_then(|inner| read_frame(inner, uncaptured)).inspect_err(|&cause| {
                // A frame that is cut off in its IP header could not be checked, and IPv6 has no checksum to rule it out.
                if cause == NoPacket::CutOff && bare.as_ref().is_ok_and(|bare| bare.evidence < Evidence::Checksum) {
                    bare = Err(cause);
                }
            }),
        };
        framed = better(framed, reading);
    }
    // Where all else is equal, a frame's EtherType is one more thing that fits.
    better(bare, framed)
}

/// Returns the last label and what follows it. Entropy labels and others that are reserved are entries like any other.
fn past_labels(mut bytes: &[u8]) -> Option<(u32, &[u8])> {
    loop {
        let (&entry, rest) = bytes.split_first_chunk()?;
        let entry = u32::from_be_bytes(entry);
        if entry & BOTTOM_OF_STACK != 0 {
            return Some((entry >> LABEL_SHIFT, rest));
        }
        bytes = rest;
    }
}

/// Of two equally good readings, this takes the second.
fn better<'a>(
    one: Result<Reading<'a>, NoPacket>,
    other: Result<Reading<'a>, NoPacket>,
) -> Result<Reading<'a>, NoPacket> {
    std::cmp::max_by_key(one, other, |reading| match reading {
        Ok(reading) => (Some((reading.fills_frame, reading.evidence)), false),
        Err(cause) => (None, *cause == NoPacket::CutOff),
    })
}

fn read_frame(inner: EtherPayload<'_>, uncaptured: Option<isize>) -> Result<Reading<'_>, NoPacket> {
    let bytes = inner.ip_bytes()?;
    match (inner.ether_type, bytes.first().map(|first| first >> 4)) {
        (ether_type::IPV4, Some(6)) | (ether_type::IPV6, Some(4)) => Err(NoPacket::OtherTraffic),
        _ => read_ip(bytes, uncaptured),
    }
}

/// Parses an IP header, and refuses it if its length or its checksum cannot be right.
fn read_ip(bytes: &[u8], uncaptured: Option<isize>) -> Result<Reading<'_>, NoPacket> {
    let packet = IpPacket::parse(bytes)?;
    let unused = uncaptured.map(|uncaptured| bytes.len() as isize + uncaptured - packet.stated_length as isize);
    if packet.stated_length != packet.length || unused.is_some_and(|unused| unused < -LENGTH_TOLERANCE) {
        return Err(NoPacket::OtherTraffic);
    }
    let evidence = match packet.version() {
        4 if packet.headers_cut_off || !has_ipv4_checksum(bytes) => return Err(NoPacket::OtherTraffic),
        4 => Evidence::Checksum,
        _ if is_assigned(packet.source())
            && (is_assigned(packet.destination()) || packet.destination().is_multicast()) =>
        {
            Evidence::AssignedAddresses
        }
        _ => Evidence::Nothing,
    };
    Ok(Reading { packet, fills_frame: unused.is_some_and(|unused| unused <= LENGTH_TOLERANCE), evidence })
}

/// Whether an address is in a part of the IPv6 space that is in use for unicast: that for NAT64, or the global, SRv6,
/// unique local or link-local one.
fn is_assigned(address: IpAddr) -> bool {
    let IpAddr::V6(address) = address else { return false };
    matches!(address.segments(), [0x64, 0xff9b, ..] | [0x2000..=0x3fff | 0x5f00 | 0xfc00..=0xfdff | 0xfe80, ..])
}

/// This stands in for the comparison with the frame's size, where that is not known.
fn is_usual(packet: &IpPacket<'_>) -> bool {
    use ip_protocol::*;

    let is_transport = matches!(packet.protocol, TCP | UDP | ICMPV6 | SCTP | DCCP | UDP_LITE | NO_NEXT_HEADER);
    let is_header = matches!(packet.protocol, IPV4 | IPV6 | GRE | ESP | AUTHENTICATION | ROUTING | FRAGMENT);
    packet.stated_length <= LONGEST_PACKET && (is_transport || is_header)
}
