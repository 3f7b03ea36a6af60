//! Reads the records of one dump, and keeps each prefix's best route.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bgpkit_parser::models::{AsnLength, TableDumpV2Message};
use bgpkit_parser::mrt::parse_table_dump_v2_message;
use bytes::Bytes;

use super::records::PEER_INDEX_TABLE;
use crate::bgp::{AttributeDecoder, read_next_hop};
use crate::octets::OctetReader;
use crate::path::{PathStore, PathWords};
use crate::prefix::{IpFamily, RoutePrefix};
use crate::table_writer::BestRoute;

const MOST_PREFIXES: usize = 50_000_000;
const CUT_SHORT: &str = "it is shorter than its fields";

#[derive(Clone, Copy)]
struct DumpedRoute {
    prefix: RoutePrefix,
    peer: IpAddr,
    path_id: u32,
    /// The offset of its path, once that is in the store.
    path: u32,
}

/// The routes of one IP version in one dump.
#[derive(Default)]
pub(super) struct FamilyDump {
    pub view: String,
    pub routes: u64,
    pub peers: BTreeSet<IpAddr>,
    /// The best of each series of routes for one prefix.
    best: Vec<DumpedRoute>,
}

impl FamilyDump {
    pub(super) fn into_best(mut self, paths: &PathStore) -> impl Iterator<Item = BestRoute> {
        let rank = |route: &DumpedRoute| (paths.get(route.path).rank(), route.peer, route.path_id);
        self.best.sort_unstable_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| rank(a).cmp(&rank(b))));
        self.best.dedup_by_key(|route| route.prefix);
        self.best.into_iter().map(|route| (route.prefix, route.path))
    }
}

#[derive(Default)]
pub(super) struct DumpReader {
    pub paths: PathStore,
    only_peer: Option<IpAddr>,
    /// The address and AS of each peer in the index, if there has been one.
    index: Option<Vec<(IpAddr, u32)>>,
    families: [FamilyDump; 2],
    /// The best route so far for the latest prefix. Only the winner's path goes into the store.
    leader: Option<(IpFamily, DumpedRoute)>,
    leader_words: Vec<u32>,
    words: Vec<u32>,
    decoder: AttributeDecoder,
    /// A few of the peers that `only_peer` has excluded.
    other_peers: BTreeSet<IpAddr>,
    other_families: u64,
    malformed_routes: u64,
    first_fault: String,
}

impl DumpReader {
    pub(super) fn new(only_peer: Option<IpAddr>) -> Self {
        Self { only_peer: only_peer.map(|address| address.to_canonical()), ..Self::default() }
    }

    pub(super) fn read_peers(&mut self, body: &[u8]) -> Result<(), String> {
        let Ok(TableDumpV2Message::PeerIndexTable(table)) =
            parse_table_dump_v2_message(PEER_INDEX_TABLE, Bytes::copy_from_slice(body))
        else {
            return Err("the index of peers is malformed".into());
        };
        let peers = (0..=u16::MAX).map_while(|index| table.id_peer_map.get(&index));
        self.index = Some(peers.map(|peer| (peer.peer_ip.to_canonical(), peer.peer_asn.into())).collect());
        self.families.iter_mut().for_each(|family| family.view.clone_from(&table.view_name));
        Ok(())
    }

    /// Reads a record of TABLE_DUMP_V2.
    pub(super) fn read_rib(&mut self, subtype: u16, body: &[u8]) -> Result<(), String> {
        const GEO_PEER_TABLE: u16 = 7;
        let (family, has_path_ids) = match subtype {
            2 | 8 => (IpFamily::V4, subtype == 8),
            4 | 10 => (IpFamily::V6, subtype == 10),
            _ => {
                self.other_families += u64::from(subtype != GEO_PEER_TABLE);
                return Ok(());
            }
        };
        let mut reader = OctetReader(body);
        let [.., length] = reader.array::<5>().ok_or(CUT_SHORT)?;
        let prefix = RoutePrefix::read(&mut reader, length, family).ok_or("its prefix is malformed")?;
        for _ in 0..reader.u16().ok_or(CUT_SHORT)? {
            let (number, _time) = reader.u16().zip(reader.u32()).ok_or(CUT_SHORT)?;
            let path_id = if has_path_ids { reader.u32().ok_or(CUT_SHORT)? } else { 0 };
            let attributes = reader.field().ok_or(CUT_SHORT)?;
            let index = self.index.as_ref().ok_or("it has routes, but no index of peers has come before it")?;
            match index.get(usize::from(number)) {
                Some(&(peer, peer_as)) => {
                    let route = DumpedRoute { prefix, peer, path_id, path: 0 };
                    self.offer(family, route, (peer_as, AsnLength::Bits32), attributes)?;
                }
                None => self.skip(format!("the index has no peer {number}")),
            }
        }
        Ok(())
    }

    /// Reads a record of TABLE_DUMP. Some early writers put several routes into one.
    pub(super) fn read_first_version(&mut self, subtype: u16, body: &[u8]) -> Result<(), String> {
        let Some(family) = IpFamily::from_afi(subtype) else {
            self.other_families += 1;
            return Ok(());
        };
        let mut reader = OctetReader(body.get(4..).ok_or(CUT_SHORT)?);
        while !reader.0.is_empty() {
            let address = RoutePrefix::read(&mut reader, family.bits(), family).ok_or(CUT_SHORT)?.first;
            let [length, ..] = reader.array::<6>().ok_or(CUT_SHORT)?;
            let peer = reader.address(family == IpFamily::V6).ok_or(CUT_SHORT)?.to_canonical();
            let (peer_as, attributes) = reader.u16().zip(reader.field()).ok_or(CUT_SHORT)?;
            if length > family.bits() {
                return Err("its prefix is malformed".into());
            }
            let route = DumpedRoute { prefix: RoutePrefix::new(address, length), peer, path_id: 0, path: 0 };
            self.offer(family, route, (peer_as.into(), AsnLength::Bits16), attributes)?;
        }
        Ok(())
    }

    /// Ends the dump that is being read.
    pub(super) fn finish(&mut self) -> [FamilyDump; 2] {
        self.keep_leader();
        std::mem::take(&mut self.families)
    }

    pub(super) fn has_excluded_routes(&self) -> bool {
        !self.other_peers.is_empty()
    }

    pub(super) fn why_no_routes(&self) -> String {
        let others: Vec<_> = self.other_peers.iter().map(IpAddr::to_string).collect();
        match self.only_peer.filter(|_| !others.is_empty()) {
            Some(peer) => format!("the dump has no routes from peer {peer}, but has some from {}", others.join(", ")),
            None => self.warnings().fold("the dump has no unicast routes".into(), |text, why| text + "; " + &why),
        }
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let (others, malformed, fault) = (self.other_families, self.malformed_routes, &self.first_fault);
        let others = (others > 0).then(|| format!("{others} records of VPNs or other families were skipped"));
        let malformed = (malformed > 0).then(|| format!("{malformed} routes were skipped, the first because {fault}"));
        others.into_iter().chain(malformed)
    }

    fn skip(&mut self, fault: String) {
        if self.malformed_routes == 0 {
            self.first_fault = fault;
        }
        self.malformed_routes += 1;
    }

    fn offer(
        &mut self,
        family: IpFamily,
        route: DumpedRoute,
        peer_as: (u32, AsnLength),
        attributes: &[u8],
    ) -> Result<(), String> {
        if self.only_peer.is_some_and(|peer| peer != route.peer) {
            if self.other_peers.len() < 8 {
                self.other_peers.insert(route.peer);
            }
            return Ok(());
        }
        if let Err(fault) = self.decode(family, peer_as, attributes) {
            self.skip(fault);
            return Ok(());
        }
        let dump = &mut self.families[family as usize];
        dump.routes += 1;
        dump.peers.insert(route.peer);
        if dump.best.len() >= MOST_PREFIXES || self.paths.words().len() >= PathStore::MOST_WORDS {
            return Err(format!("the dump has more than {MOST_PREFIXES} prefixes, or 8 GiB of attributes"));
        }
        let rank = |words, route: DumpedRoute| (PathWords(words).rank(), route.peer, route.path_id);
        match self.leader {
            Some((of, leader)) if (of, leader.prefix) == (family, route.prefix) => {
                if rank(&self.leader_words, leader) < rank(&self.words, route) {
                    return Ok(());
                }
            }
            _ => self.keep_leader(),
        }
        self.leader = Some((family, route));
        std::mem::swap(&mut self.words, &mut self.leader_words);
        Ok(())
    }

    fn decode(&mut self, family: IpFamily, peer_as: (u32, AsnLength), attributes: &[u8]) -> Result<(), String> {
        let reach = self.decoder.split(attributes)?.reach;
        self.decoder.decode(peer_as.1)?;
        let next_hop = match reach {
            _ if family == IpFamily::V4 && self.decoder.next_hop.is_some() => self.decoder.next_hop,
            // RFC 6396 leaves only the next hop in the attribute, but some writers keep the family before it.
            Some([0, _, _, rest @ ..] | rest) => read_next_hop(&mut OctetReader(rest))?,
            None => None,
        };
        // Only a peer in the router's own AS sends an empty path.
        self.decoder.parts.write(next_hop, peer_as.0, &mut self.words);
        Ok(())
    }

    fn keep_leader(&mut self) {
        if let Some((family, route)) = self.leader.take() {
            let path = self.paths.intern(&self.leader_words);
            self.families[family as usize].best.push(DumpedRoute { path, ..route });
        }
    }
}
