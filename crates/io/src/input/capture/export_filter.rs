//! Telling flow exports from a capture's other UDP traffic, on any port.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use flowfold_wire::{IpPacket, Message, SetKind, SflowSample, Version, be_u16_at, ip_protocol};

use super::chunk::CaptureChunk;
use super::damage::{CUT_OFF_PACKET, CaptureLosses, INCOMPLETE_FRAGMENTS};
use super::reassembly::{IncompleteDatagram, Reassembly};

/// On these ports the version number alone marks an export, so that a malformed export is counted, not overlooked.
const USUAL_PORTS: [u16; 6] = [2055, 2056, 4739, 6343, 9995, 9996];
/// The most pairs of endpoints to remember. Other pairs are judged datagram by datagram.
const MOST_PAIRS: usize = 1 << 18;

const UDP_SOURCE_PORT: usize = 0;
const UDP_DESTINATION_PORT: usize = 2;
const UDP_LENGTH: usize = 4;
const UDP_HEADER: usize = 8;

const EXPORT_VERSION: usize = 0;
const NETFLOW_COUNT: usize = 2;
const V5_RECORD: usize = 48;
const MOST_FIXED_RECORDS: u16 = 30;
const V9_HEADER: usize = 20;

const DNS_QUESTION_COUNT: usize = 4;
const DNS_HEADER: usize = 12;
/// A question's class follows the zero that ends its name, and its type.
const DNS_CLASS_AFTER_NAME: usize = 3;
/// Multicast DNS uses the top bit of the class as a flag.
const DNS_CLASS_MASK: u16 = 0x7fff;
const DNS_CLASS_INTERNET: u16 = 1;

/// The source and the destination.
type UdpEndpoints = (SocketAddr, SocketAddr);

pub(super) struct ExportFilter {
    /// The pairs of endpoints that have sent a plausible message.
    exporting: HashSet<UdpEndpoints>,
    reassembly: Reassembly,
}

impl ExportFilter {
    pub(super) fn new(reassembly_memory: usize) -> Self {
        Self { exporting: HashSet::new(), reassembly: Reassembly::new(reassembly_memory) }
    }

    pub(super) fn add(
        &mut self,
        packet: &IpPacket<'_>,
        time: Option<u64>,
        chunk: &mut CaptureChunk,
        losses: &mut CaptureLosses,
    ) {
        if packet.protocol != ip_protocol::UDP {
            return;
        }
        let reassembled;
        let udp = match packet.fragment {
            None => packet.payload,
            // A cut-off last fragment would give a wrong length. Its datagram is counted as incomplete later.
            Some(fragment) if packet.cut_off && !fragment.more => return,
            Some(fragment) => {
                let give_up = |datagram| count_incomplete(&self.exporting, &datagram, losses);
                let Some(whole) = self.reassembly.add(packet, fragment, time.unwrap_or(0), give_up) else { return };
                reassembled = whole;
                &reassembled
            }
        };
        let Some(CapturedUdp { endpoints, payload, length }) =
            CapturedUdp::parse(packet.source(), packet.destination(), udp)
        else {
            losses.count(CUT_OFF_PACKET);
            return;
        };
        let known = self.exporting.contains(&endpoints);
        if payload.len() < length {
            if known || starts_like_export(payload) {
                losses.count(CUT_OFF_PACKET);
            }
        } else if known || is_export(endpoints.1.port(), payload) {
            if !known && self.exporting.len() < MOST_PAIRS {
                self.exporting.insert(endpoints);
            }
            chunk.push(payload, Some(endpoints), time);
        }
    }

    pub(super) fn finish(&mut self, losses: &mut CaptureLosses) {
        while let Some(datagram) = self.reassembly.take_oldest() {
            count_incomplete(&self.exporting, &datagram, losses);
        }
    }
}

/// An incomplete datagram counts as lost unless its first fragment shows it to be other traffic.
fn count_incomplete(exporting: &HashSet<UdpEndpoints>, datagram: &IncompleteDatagram, losses: &mut CaptureLosses) {
    let head = datagram.head().and_then(|head| CapturedUdp::parse(datagram.source, datagram.destination, head));
    if head.is_none_or(|udp| exporting.contains(&udp.endpoints) || starts_like_export(udp.payload)) {
        losses.count(INCOMPLETE_FRAGMENTS);
    }
}

struct CapturedUdp<'a> {
    endpoints: UdpEndpoints,
    /// As much of the payload as was captured.
    payload: &'a [u8],
    /// The payload's length as sent.
    length: usize,
}

impl<'a> CapturedUdp<'a> {
    fn parse(source: IpAddr, destination: IpAddr, udp: &'a [u8]) -> Option<Self> {
        let payload = udp.get(UDP_HEADER..)?;
        let length = usize::from(be_u16_at(udp, UDP_LENGTH)?).checked_sub(UDP_HEADER).unwrap_or(payload.len());
        let source = SocketAddr::new(source, be_u16_at(udp, UDP_SOURCE_PORT)?);
        let destination = SocketAddr::new(destination, be_u16_at(udp, UDP_DESTINATION_PORT)?);
        Some(Self { endpoints: (source, destination), payload: &payload[..length.min(payload.len())], length })
    }
}

fn starts_like_export(payload: &[u8]) -> bool {
    let fits = match be_u16_at(payload, EXPORT_VERSION).and_then(Version::from_number) {
        // STUN, TFTP and many others begin with a 1 as well.
        Some(Version::V1 | Version::V7) => matches!(be_u16_at(payload, NETFLOW_COUNT), Some(1..=MOST_FIXED_RECORDS)),
        Some(Version::Sflow) => Message::is_sflow(payload),
        version => version.is_some(),
    };
    fits && !is_dns(payload)
}

fn is_export(port: u16, payload: &[u8]) -> bool {
    starts_like_export(payload) && (USUAL_PORTS.contains(&port) || is_plausible(payload))
}

fn is_plausible(payload: &[u8]) -> bool {
    let Ok(message) = Message::parse(payload) else { return false };
    let sets_fit = || message.sets().all(|set| set.is_ok());
    let starts_well = matches!(message.sets().next(), Some(Ok(set)) if set.kind != SetKind::Reserved);
    let count = usize::from(be_u16_at(payload, NETFLOW_COUNT).unwrap_or(0));
    match message.header.version {
        Version::V1 | Version::V7 => payload.len() == message.length(),
        Version::V5 => payload.len() == message.length() || (count > 0 && payload.len() - message.length() < V5_RECORD),
        Version::V9 => {
            (starts_well && (count < payload.len() || sets_fit())) || (count == 0 && payload.len() == V9_HEADER)
        }
        Version::Sflow => message.samples().is_some_and(|mut samples| {
            let first = samples.next();
            first.is_none_or(|first| !matches!(first, SflowSample::CutOff))
                && samples.rest().iter().all(|&octet| octet == 0)
        }),
        Version::Ipfix => payload.len() == message.length() || (starts_well && sets_fit()),
    }
}

/// Five in 65,536 DNS messages have an id that reads as a version. A DNS message is recognised by its one question, of
/// the Internet class.
fn is_dns(payload: &[u8]) -> bool {
    let mut at = DNS_HEADER;
    while let Some(&label @ 1..64) = payload.get(at) {
        at += 1 + usize::from(label);
    }
    be_u16_at(payload, DNS_QUESTION_COUNT) == Some(1)
        && payload.get(at) == Some(&0)
        && be_u16_at(payload, at + DNS_CLASS_AFTER_NAME)
            .is_some_and(|class| class & DNS_CLASS_MASK == DNS_CLASS_INTERNET)
}
