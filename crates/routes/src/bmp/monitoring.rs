//! Applies the UPDATE of a Route Monitoring message to a RIB.

use std::net::IpAddr;

use bgpkit_parser::models::AsnLength;

use super::peers::{PeerHeader, PeerTerms};
use super::report::{BmpCounters, BmpEvent};
use crate::bgp::{AddressFamily, AttributeDecoder, Nlri, NlriEncoding, SubsequentFamily, read_next_hop, read_nlri};
use crate::octets::OctetReader;
use crate::rib::{Rib, RibView, RouteFeed};

/// The prefixes in one of an UPDATE's four places.
#[derive(Default)]
struct NlriList {
    family: Option<AddressFamily>,
    next_hop: Option<IpAddr>,
    prefixes: Vec<Nlri>,
}

/// A message, and where it goes.
pub(super) struct UpdateContext<'a> {
    pub header: &'a PeerHeader,
    pub terms: &'a mut PeerTerms,
    /// The router's AS in the session's latest Peer Up that had one.
    pub router_as: u32,
    pub session: u64,
    pub distinguisher: Option<u64>,
    pub rib: &'a mut Rib,
    pub counters: &'a BmpCounters,
}

#[derive(Default)]
pub(super) struct UpdateReader {
    decoder: AttributeDecoder,
    /// IPv4's own list comes first, and then the multiprotocol attribute's.
    withdrawn: [NlriList; 2],
    announced: [NlriList; 2],
    spare: Vec<Nlri>,
    words: Vec<u32>,
}

impl UpdateReader {
    /// Returns how many routes were over the limit. A malformed message changes nothing.
    pub(super) fn apply(&mut self, message: &[u8], context: &mut UpdateContext<'_>) -> Result<usize, String> {
        let [withdrawn, attributes, announced] = split_update(message)?;
        let multiprotocol = self.decoder.split(attributes)?;
        let v4 = Some(AddressFamily::IPV4_UNICAST);
        let mut places = [(v4, withdrawn), (None, &[]), (v4, announced), (None, &[])];
        for (place, value) in [(1, multiprotocol.unreach), (3, multiprotocol.reach)] {
            let Some(mut reader) = value.map(OctetReader) else { continue };
            let (afi, safi) = reader.u16().zip(reader.u8()).ok_or("a multiprotocol attribute is cut short")?;
            let family = AddressFamily::new(afi, safi);
            if family.is_none() {
                context.counters.add(BmpEvent::OtherFamily, 1);
            } else if place == 3 {
                self.announced[1].next_hop = read_next_hop(&mut reader)?;
                reader.u8().ok_or("a multiprotocol attribute is cut short")?;
            }
            places[place] = (family, reader.0);
        }
        let lists = self.withdrawn.iter_mut().chain(&mut self.announced);
        for (place, (list, (family, octets))) in lists.zip(places).enumerate() {
            list.family = family.filter(|_| !octets.is_empty());
            if let Some(family) = list.family {
                context.read_prefixes(octets, (family, place < 2), &mut list.prefixes, &mut self.spare)?;
            }
        }
        if self.announced.iter().any(|list| list.family.is_some()) {
            context.decode_attributes(&mut self.decoder)?;
            self.announced[0].next_hop = self.decoder.next_hop;
        } else if self.withdrawn.iter().all(|list| list.family.is_none()) && multiprotocol.reach.is_none() {
            let family = if attributes.is_empty() { v4 } else { places[1].0 };
            if let Some(feed) = family.and_then(|family| context.feed(family)) {
                context.rib.end_of_rib(feed, context.session);
            }
        }

        for list in &mut self.withdrawn {
            let Some(feed) = context.select(list, false) else { continue };
            let Some(feed) = context.rib.open(feed, context.session) else { continue };
            list.prefixes.iter().for_each(|nlri| context.rib.withdraw(&feed, nlri.prefix, nlri.path_id));
        }
        let mut refused = 0;
        for list in &mut self.announced {
            let Some(feed) = context.select(list, true) else { continue };
            self.decoder.parts.write(list.next_hop, context.own_as(), &mut self.words);
            refused += context.announce(feed, &list.prefixes, &self.words);
        }
        Ok(refused)
    }
}

/// The withdrawn routes, the attributes and the announced routes.
fn split_update(message: &[u8]) -> Result<[&[u8]; 3], String> {
    const HEADER: usize = 19;
    const UPDATE: u8 = 2;
    let mut reader = OctetReader(message);
    let (marker, length, kind) = (reader.array(), reader.u16(), reader.u8());
    let (length, kind) = length.zip(kind).ok_or("the BGP header is cut short")?;
    if marker != Some([0xff; 16]) {
        return Err("the BGP message lacks its marker".into());
    }
    if kind != UPDATE {
        return Err(format!("it has a BGP message of type {kind} in place of an UPDATE"));
    }
    let body = message.get(HEADER..length.into());
    let mut reader =
        OctetReader(body.ok_or_else(|| format!("the UPDATE claims {length} octets and has {}", message.len()))?);
    let withdrawn = reader.field().ok_or("the withdrawn routes are longer than the UPDATE")?;
    let attributes = reader.field().ok_or("the path attributes are longer than the UPDATE")?;
    Ok([withdrawn, attributes, reader.0])
}

impl UpdateContext<'_> {
    fn decode_attributes(&self, decoder: &mut AttributeDecoder) -> Result<(), String> {
        if let Err(fault) = decoder.decode(self.header.as_length) {
            // FRR writes the paths of its own routes with AS numbers of two octets, and does not say so.
            decoder.decode(AsnLength::Bits16).map_err(|_| fault)?;
            self.counters.add(BmpEvent::ShortAsNumbers, 1);
        }
        // It writes an external peer's route as it would pass it on, with its own AS in front.
        let is_received = matches!(self.header.view, Some(RibView::PrePolicy | RibView::PostPolicy));
        let is_external = ![0, self.own_as()].contains(&self.header.peer_as);
        if is_received && is_external && decoder.parts.remove_first(self.own_as()) {
            self.counters.add(BmpEvent::OwnAsPrepended, 1);
        }
        Ok(())
    }

    /// FRR and gobgpd leave the path identifiers out of some views although the peer has agreed on them.
    fn read_prefixes(
        &mut self,
        octets: &[u8],
        (family, is_withdrawal): (AddressFamily, bool),
        list: &mut Vec<Nlri>,
        spare: &mut Vec<Nlri>,
    ) -> Result<(), String> {
        let read =
            |has_path_ids, list: &mut _| read_nlri(octets, NlriEncoding { family, has_path_ids, is_withdrawal }, list);
        let (terms, bit) = (&mut *self.terms, family.bit());
        let agreed = if self.header.view.is_some() { terms.path_ids_in } else { terms.path_ids_out };
        let view = self.header.view.map(|view| view as usize);
        let is_well_formed = if agreed & bit == 0 {
            read(false, list)
        } else if view.is_some_and(|view| terms.seen_with_ids[view] & bit != 0) {
            read(true, list)
        } else {
            let (fits_with, fits_without) = (read(true, list), read(false, spare));
            // Identifiers are small in practice, and a list without them starts with a length.
            let is_known_without = view.is_some_and(|view| terms.seen_without_ids[view] & bit != 0);
            if fits_without && (!fits_with || is_known_without || octets.first() != Some(&0)) {
                std::mem::swap(list, spare);
                self.counters.add(BmpEvent::PathIdsAbsent, 1);
            }
            if let Some(view) = view.filter(|_| fits_with != fits_without) {
                (if fits_with { &mut terms.seen_with_ids } else { &mut terms.seen_without_ids })[view] |= bit;
            }
            fits_with || fits_without
        };
        is_well_formed.then_some(()).ok_or_else(|| "a prefix is too long or cut short".into())
    }

    /// The feed of a family, unless none of its routes can belong in the table.
    fn feed(&self, family: AddressFamily) -> Option<RouteFeed> {
        let is_wanted = match family.subsequent {
            SubsequentFamily::Vpn => self.distinguisher.is_some(),
            _ => self.header.instance() == self.distinguisher,
        };
        Some(RouteFeed { peer: self.header.peer, view: self.header.view.filter(|_| is_wanted)?, family })
    }

    /// Leaves in the list the routes that belong in the table, and returns their feed if there are any.
    fn select(&self, list: &mut NlriList, is_announcement: bool) -> Option<RouteFeed> {
        let (family, before) = (list.family?, list.prefixes.len());
        let (feed, is_vpn) = (self.feed(family), family.subsequent == SubsequentFamily::Vpn);
        list.prefixes.retain(|nlri| feed.is_some() && (!is_vpn || Some(nlri.distinguisher) == self.distinguisher));
        if is_announcement && list.prefixes.len() < before {
            let cause = match self.header.view {
                None => BmpEvent::AdjRibOutRoute,
                Some(_) if is_vpn || self.header.instance().is_some() => BmpEvent::VpnRoute,
                Some(_) => BmpEvent::GlobalRoute,
            };
            self.counters.add(cause, before - list.prefixes.len());
        }
        feed.filter(|_| !list.prefixes.is_empty())
    }

    /// Without any Peer Up the peer's AS serves, as only a peer in the router's own AS sends an empty path.
    fn own_as(&self) -> u32 {
        let is_local = self.header.view == Some(RibView::Local);
        let stated = [self.terms.own_as, if is_local { self.header.peer_as } else { 0 }, self.router_as];
        stated.into_iter().find(|&number| number != 0).unwrap_or(self.header.peer_as)
    }

    /// Returns how many routes were over the limit.
    fn announce(&mut self, feed: RouteFeed, prefixes: &[Nlri], path: &[u32]) -> usize {
        let Some(feed) = self.rib.open(feed, self.session) else { return prefixes.len() };
        let Some(path) = self.rib.intern(path) else {
            // The routes that these were to replace no longer hold.
            prefixes.iter().for_each(|nlri| self.rib.withdraw(&feed, nlri.prefix, nlri.path_id));
            return prefixes.len();
        };
        prefixes.iter().filter(|nlri| !self.rib.announce(&feed, nlri.prefix, nlri.path_id, path)).count()
    }
}
