//! `as_exporter`: an IPFIX session for each router, from that router's address.

use std::collections::{BTreeMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use flowfold_wire::EXPORTER_ADDRESSES;

use crate::output::encode::{Emitted, IpfixEncoder};
use crate::output::rows::RecordsView;
use crate::output::sequence_file::SavedSequences;
use crate::output::stats::{OVERSIZE, OutputCounters, UNREACHABLE};
use crate::transport::foreign_source::ForeignSourceSocket;

/// It never changes, so a collector that goes by ports too sees one session through any restart.
const SOURCE_PORT: u16 = 4739;
/// Rows of further routers are sent from the mediator's own address.
const MOST_ROUTERS: usize = 16_384;

pub(super) struct RouterSessions {
    link: RouterLink,
    new_encoder: Box<dyn Fn() -> IpfixEncoder + Send>,
    encoders: BTreeMap<IpAddr, IpfixEncoder>,
    /// The routers whose encoders have rows that have not been sent.
    unsent: HashSet<IpAddr>,
}

struct RouterLink {
    socket: ForeignSourceSocket,
    counters: Arc<OutputCounters>,
    /// The routers that have lost a datagram, which may have had their templates.
    need_templates: HashSet<IpAddr>,
}

impl RouterSessions {
    pub(super) fn new(
        socket: ForeignSourceSocket,
        new_encoder: Box<dyn Fn() -> IpfixEncoder + Send>,
        saved: &SavedSequences,
        counters: Arc<OutputCounters>,
    ) -> Self {
        let mut encoders = BTreeMap::new();
        for &(router, domain, sequence) in saved {
            encoders.entry(router).or_insert_with(&new_encoder).resume_sequence(domain, sequence);
        }
        let link = RouterLink { socket, counters, need_templates: HashSet::new() };
        Self { link, new_encoder, encoders, unsent: HashSet::new() }
    }

    /// Gives each row to its router's session, or else to `send_as_mediator`.
    pub(super) fn encode(&mut self, rows: RecordsView<'_>, send_as_mediator: &mut dyn FnMut(RecordsView<'_>)) {
        let position = |element| rows.layout.fields.iter().position(|field| field.element == element);
        let Some(field) = EXPORTER_ADDRESSES.into_iter().find_map(position) else { return send_as_mediator(rows) };
        rows.for_each(|bytes, values| {
            let row = RecordsView { bytes, count: 1, ..rows };
            match flowfold_wire::read_address(values[field]) {
                Some(router) if self.can_send_from(router) => {
                    let encoder = self.encoders.entry(router).or_insert_with(&self.new_encoder);
                    encoder.encode(row, &mut |emitted| self.link.send(router, emitted));
                    self.unsent.insert(router);
                }
                Some(router) => {
                    self.link
                        .counters
                        .error(format_args!("cannot send from {router}, so its rows come from the mediator"));
                    send_as_mediator(row);
                }
                None => send_as_mediator(row),
            }
        });
    }

    fn can_send_from(&self, router: IpAddr) -> bool {
        self.link.socket.can_send_from(router)
            && (self.encoders.len() < MOST_ROUTERS || self.encoders.contains_key(&router))
    }

    pub(super) fn end_messages(&mut self) {
        for router in self.unsent.drain() {
            let encoder = self.encoders.get_mut(&router).expect("a router keeps its encoder");
            encoder.end_message(&mut |emitted| self.link.send(router, emitted));
        }
    }

    pub(super) fn refresh(&mut self) {
        self.encoders.values_mut().for_each(IpfixEncoder::refresh);
    }

    pub(super) fn refresh_after_losses(&mut self) {
        for router in self.link.need_templates.drain() {
            self.encoders.get_mut(&router).expect("a router keeps its encoder").refresh();
        }
    }

    pub(super) fn sequences(&self) -> SavedSequences {
        let of_router = |(&router, encoder): (&IpAddr, &IpfixEncoder)| {
            Vec::from_iter(encoder.sequences().map(|(domain, sequence)| (router, domain, sequence)))
        };
        self.encoders.iter().flat_map(of_router).collect()
    }
}

impl RouterLink {
    /// A refusal goes to the router, so only this host's own errors can be counted.
    fn send(&mut self, router: IpAddr, emitted: Emitted<'_>) {
        let counters = &self.counters;
        match emitted {
            Emitted::Oversize { rows } => counters.dropped(OVERSIZE, rows),
            Emitted::Message { bytes, rows } => match self.socket.send(SocketAddr::new(router, SOURCE_PORT), bytes) {
                Ok(()) => {
                    counters.delivered(rows, bytes.len());
                    counters.set_connected(true);
                }
                Err(error) => {
                    counters.failure(format_args!("cannot send from {router}: {error}"));
                    counters.dropped(UNREACHABLE, rows);
                    self.need_templates.insert(router);
                }
            },
        }
    }
}
