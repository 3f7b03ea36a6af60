//! Splits one session's octets into messages, and carries each out. It has no socket.

use bytes::{Buf, Bytes, BytesMut};
use foldhash::HashMap;

use super::monitoring::{UpdateContext, UpdateReader};
use super::peers::{PeerHeader, PeerTerms};
use super::report::{BmpCounters, BmpEvent};
use super::router::MonitoredRouter;
use crate::octets::OctetReader;
use crate::rib::{MonitoredPeer, RibView};

const VERSION: u8 = 3;
const HEADER: usize = 6;
const MOST_PEERS: usize = 65_536;

const ROUTE_MONITORING: u8 = 0;
const STATISTICS: u8 = 1;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const INITIATION: u8 = 4;
const TERMINATION: u8 = 5;
const ROUTE_MIRRORING: u8 = 6;

/// Why a session ends, as it is counted and as it is logged.
pub(super) struct SessionEnd(pub BmpEvent, pub String);

pub(super) struct BmpSession<'a> {
    number: u64,
    distinguisher: Option<u64>,
    counters: &'a BmpCounters,
    /// The start of a message whose end has not come.
    pending: BytesMut,
    messages: u64,
    peers: HashMap<MonitoredPeer, PeerTerms>,
    /// The router's AS in the latest Peer Up, for routes that come without one.
    own_as: u32,
    updates: UpdateReader,
    /// How many routes were over the limit.
    pub refused_routes: usize,
    /// How many messages may have changed what is saved.
    pub changes: u64,
}

impl<'a> BmpSession<'a> {
    pub(super) fn new(number: u64, distinguisher: Option<u64>, counters: &'a BmpCounters) -> Self {
        let (pending, messages, peers, own_as, updates, refused_routes, changes) = Default::default();
        Self { number, distinguisher, counters, pending, messages, peers, own_as, updates, refused_routes, changes }
    }

    pub(super) fn is_within_a_message(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn read(
        &mut self,
        octets: &[u8],
        longest: usize,
        router: &mut MonitoredRouter,
    ) -> Result<(), SessionEnd> {
        self.pending.extend_from_slice(octets);
        while let Some(&version) = self.pending.first() {
            let number = self.messages + 1;
            let malformed = |fault| SessionEnd(BmpEvent::MalformedMessage, format!("message {number} {fault}"));
            if version != VERSION {
                return Err(malformed(format!("is not BMP version 3: it starts with octet {version}")));
            }
            let mut header = OctetReader(&self.pending[1..]);
            let Some((length, kind)) = header.u32().map(|length| length as usize).zip(header.u8()) else { break };
            if length < HEADER {
                return Err(malformed(format!("claims {length} octets, which is less than its header")));
            }
            if length > longest {
                let fault = format!("message {number} has {length} octets, and `message_size` allows {longest}");
                return Err(SessionEnd(BmpEvent::MessageTooLong, fault));
            }
            if self.pending.len() < length {
                break;
            }
            let mut body = self.pending.split_to(length).freeze();
            body.advance(HEADER);
            self.messages = number;
            self.counters.add(BmpEvent::Message, 1);
            let outcome = match kind {
                ROUTE_MONITORING | PEER_DOWN | PEER_UP => self.read_about_peer(kind, body, router),
                INITIATION => read_initiation(&body, router).inspect(|()| self.changes += 1),
                TERMINATION => return Err(SessionEnd(BmpEvent::Terminated, "the router has ended it".into())),
                STATISTICS | ROUTE_MIRRORING => Ok(()),
                _ => {
                    self.counters.add(BmpEvent::UnknownType, 1);
                    Ok(())
                }
            };
            let name = ["Route Monitoring", "", "Peer Down", "Peer Up", "Initiation"].get(usize::from(kind));
            outcome.map_err(|fault| malformed(format!("({}) is malformed: {fault}", name.unwrap_or(&""))))?;
            if self.peers.len() > MOST_PEERS {
                return Err(SessionEnd(BmpEvent::TooManyPeers, format!("it has more than {MOST_PEERS} peers up")));
            }
        }
        Ok(())
    }

    fn read_about_peer(&mut self, kind: u8, mut body: Bytes, router: &mut MonitoredRouter) -> Result<(), String> {
        let Some(header) = PeerHeader::read(&mut body)? else {
            self.counters.add(BmpEvent::UnknownType, 1);
            return Ok(());
        };
        self.changes += 1;
        let is_local = header.view == Some(RibView::Local);
        // The identifier of another VRF may well be the address of another router.
        let names_router = header.instance().is_none() || header.instance() == self.distinguisher;
        if is_local && names_router {
            router.add_identifier(header.identifier);
        }
        if kind == ROUTE_MONITORING {
            return self
                .monitor(&header, &body, router)
                .map_err(|fault| format!("{fault} (peer {})", header.peer.address));
        }
        if kind == PEER_UP {
            let (mut terms, identifier) = PeerTerms::read(&header, &mut body)?;
            if is_local {
                // A Loc-RIB may have a Peer Up for each of its families.
                terms.path_ids_in |= self.peers.get(&header.peer).map_or(0, |earlier| earlier.path_ids_in);
            }
            if names_router {
                router.add_identifier(identifier);
                self.own_as = if terms.own_as == 0 { self.own_as } else { terms.own_as };
            }
            self.peers.insert(header.peer, terms);
        } else {
            self.peers.remove(&header.peer);
            router.rib.peer_down(&header.peer);
        }
        router.sessions.insert(self.number, self.peers.len());
        router.has_news = true;
        Ok(())
    }

    fn monitor(&mut self, header: &PeerHeader, update: &[u8], router: &mut MonitoredRouter) -> Result<(), String> {
        let mut without_peer_up = PeerTerms::default();
        let mut context = UpdateContext {
            header,
            terms: self.peers.get_mut(&header.peer).unwrap_or(&mut without_peer_up),
            router_as: self.own_as,
            session: self.number,
            distinguisher: self.distinguisher,
            rib: &mut router.rib,
            counters: self.counters,
        };
        self.refused_routes += self.updates.apply(update, &mut context)?;
        Ok(())
    }
}

fn read_initiation(body: &[u8], router: &mut MonitoredRouter) -> Result<(), String> {
    const SYS_NAME: u16 = 2;
    let mut reader = OctetReader(body);
    while !reader.0.is_empty() {
        let (kind, value) = reader.u16().zip(reader.field()).ok_or("a field is longer than the message")?;
        if kind == SYS_NAME {
            router.set_name(value);
        }
    }
    Ok(())
}
