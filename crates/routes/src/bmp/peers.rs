//! The per-peer header, and what a Peer Up says about the messages that follow it.

use std::net::Ipv4Addr;

use bgpkit_parser::bmp::messages::{BmpPeerType, PerPeerFlags, parse_peer_up_notification, parse_per_peer_header};
use bgpkit_parser::models::capabilities::BgpCapabilityType;
use bgpkit_parser::models::{Afi, AsnLength, BgpMessage, BgpOpenMessage, Capability, CapabilityValue, ParamValue};
use bytes::Bytes;

use crate::bgp::AddressFamily;
use crate::rib::{MonitoredPeer, RibView};

pub(super) struct PeerHeader {
    pub peer: MonitoredPeer,
    /// An Adj-RIB-Out has none.
    pub view: Option<RibView>,
    pub peer_as: u32,
    pub identifier: Ipv4Addr,
    pub as_length: AsnLength,
}

impl PeerHeader {
    /// Gives `None` for a type of peer that is not known.
    pub(super) fn read(body: &mut Bytes) -> Result<Option<Self>, String> {
        if body.first().is_some_and(|&kind| BmpPeerType::try_from(kind).is_err()) {
            return Ok(None);
        }
        let header = parse_per_peer_header(body).map_err(|_| "the per-peer header is cut short")?;
        let view = match header.peer_flags {
            PerPeerFlags::LocalRibPeerFlags(_) => Some(RibView::Local),
            PerPeerFlags::PeerFlags(flags) if flags.is_adj_rib_out() => None,
            PerPeerFlags::PeerFlags(flags) if flags.is_post_policy() => Some(RibView::PostPolicy),
            PerPeerFlags::PeerFlags(_) => Some(RibView::PrePolicy),
        };
        let (kind, distinguisher) = (header.peer_type.into(), header.peer_distinguisher);
        Ok(Some(Self {
            peer: MonitoredPeer { kind, distinguisher, address: header.peer_ip.to_canonical() },
            view,
            peer_as: header.peer_asn.into(),
            identifier: header.peer_bgp_id,
            as_length: header.asn_length(),
        }))
    }

    /// The distinguisher of the VRF that the peer is in, or `None` in the global instance.
    pub(super) fn instance(&self) -> Option<u64> {
        let may_be_global = self.peer.kind == BmpPeerType::Global as u8 || self.view == Some(RibView::Local);
        Some(self.peer.distinguisher).filter(|&distinguisher| distinguisher != 0 || !may_be_global)
    }
}

/// What the router and its peer have agreed on. The sets of families are made of [`AddressFamily::bit`].
#[derive(Clone, Copy, Default)]
pub(super) struct PeerTerms {
    pub own_as: u32,
    /// The families with ADD-PATH from the peer to the router, and the other way.
    pub path_ids_in: u8,
    pub path_ids_out: u8,
    /// For each view, the families in which a message could only be read with path identifiers, and only without.
    pub seen_with_ids: [u8; 3],
    pub seen_without_ids: [u8; 3],
}

impl PeerTerms {
    /// Reads a Peer Up, and also returns the router's BGP identifier.
    pub(super) fn read(header: &PeerHeader, body: &mut Bytes) -> Result<(Self, Ipv4Addr), String> {
        const RECEIVE: u8 = 1;
        const SEND: u8 = 2;
        // The local address is not used, and takes as many octets in either version.
        let up = parse_peer_up_notification(body, &Afi::Ipv6, &header.as_length, None)
            .map_err(|error| format!("its OPEN messages cannot be read ({error})"))?;
        let (BgpMessage::Open(sent), BgpMessage::Open(received)) = (&up.sent_open, &up.received_open) else {
            return Err("it has another BGP message in place of an OPEN".into());
        };
        let wide_as = capabilities(sent).find_map(|capability| match &capability.value {
            CapabilityValue::FourOctetAs(wide) => Some(wide.asn),
            _ => None,
        });
        let path_ids_in = match header.view {
            // RFC 9069 gives the direction no meaning in a Loc-RIB.
            Some(RibView::Local) => add_path_families(sent, RECEIVE | SEND),
            _ => add_path_families(sent, RECEIVE) & add_path_families(received, SEND),
        };
        let path_ids_out = add_path_families(sent, SEND) & add_path_families(received, RECEIVE);
        let terms = Self { own_as: wide_as.unwrap_or(sent.asn.into()), path_ids_in, path_ids_out, ..Self::default() };
        Ok((terms, sent.bgp_identifier))
    }
}

fn capabilities(open: &BgpOpenMessage) -> impl Iterator<Item = &Capability> {
    open.opt_params.iter().flat_map(|parameter| match &parameter.param_value {
        ParamValue::Capacities(capabilities) => &capabilities[..],
        ParamValue::Raw(_) => &[],
    })
}

fn add_path_families(open: &BgpOpenMessage, directions: u8) -> u8 {
    let mut families = 0;
    for capability in capabilities(open).filter(|found| found.ty == BgpCapabilityType::ADD_PATH_CAPABILITY) {
        let octets = match &capability.value {
            CapabilityValue::AddPath(known) => known.encode().to_vec(),
            // The parser leaves the whole list raw if it does not know one of its families, such as EVPN.
            CapabilityValue::Raw(octets) => octets.clone(),
            _ => continue,
        };
        for &[high, low, safi, offered] in octets.as_chunks().0 {
            let family = AddressFamily::new(u16::from_be_bytes([high, low]), safi);
            families |= family.filter(|_| offered & directions != 0).map_or(0, AddressFamily::bit);
        }
    }
    families
}
