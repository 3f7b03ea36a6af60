//! Opens the configured inputs, shares them out among the shards, and reports on them.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use flowfold_config::{Config, Exporters, Input, UdpInput, XdpInput, XdpMode};
use flowfold_engine::Count;
use flowfold_io::{StreamInput, UdpReceiver};
use flowfold_numa::lock;
use flowfold_status::{self as status, Counts};
use flowfold_xdp::{Mode, Settings, Steering};

use super::board::{Board, counts};
use super::door::Door;
use super::messages::ShardHandle;
use super::source::{Port, Source, SourceBoard};

/// An `xdp` input with the kernel sockets behind it, or a `udp` input.
struct DatagramInput {
    name: String,
    path: &'static str,
    steering: Option<Steering>,
    sources: Vec<Arc<SourceBoard>>,
}

pub(super) struct Inputs {
    datagrams: Vec<DatagramInput>,
    streams: Vec<StreamInput>,
    exporters: Arc<Mutex<Exporters>>,
}

/// The steering program on each XDP input's interface, in the order of the inputs.
pub(super) fn attach(config: &Config) -> anyhow::Result<Vec<(&XdpInput, Steering)>> {
    let settings = |xdp: &XdpInput| Settings {
        interface: xdp.interface.clone(),
        ports: xdp.ports.clone(),
        mode: match xdp.mode {
            XdpMode::Auto => Mode::Auto,
            XdpMode::Zerocopy => Mode::ZeroCopy,
            XdpMode::Copy => Mode::Copy,
            XdpMode::Generic => Mode::Generic,
        },
        queues: xdp.queues.clone(),
        allow: config.engine.exporters.allow.clone(),
        frames: xdp.frames,
        frame_size: xdp.frame_size,
        busy_poll: xdp.busy_poll,
        verify_checksums: xdp.verify_checksums,
        huge_pages: config.workers.huge_pages,
    };
    let inputs = config.inputs.iter().filter_map(|input| if let Input::Xdp(xdp) = input { Some(xdp) } else { None });
    inputs.map(|xdp| Ok((xdp, Steering::attach(&settings(xdp))?))).collect()
}

/// Our sockets share their ports, so another mediator on one of them would silently get some of the exporters.
fn check_ports(config: &Config) -> anyhow::Result<()> {
    let addresses = config.inputs.iter().flat_map(|input| match input {
        Input::Udp(udp) => vec![udp.listen],
        Input::Xdp(xdp) => xdp.ports.iter().map(|&port| SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), port)).collect(),
        Input::Tcp(_) | Input::Kafka(_) => Vec::new(),
    });
    for address in addresses {
        let is_taken = UdpSocket::bind(address).is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        anyhow::ensure!(
            !is_taken,
            "cannot listen on udp://{address}: the address is already in use; `ss -ulpn` shows by whom"
        );
    }
    Ok(())
}

/// Deals rings and sockets to the shards that read the network.
struct Dealer<'a> {
    shards: &'a [ShardHandle],
    sources: &'a mut [Vec<Source>],
    rings: usize,
}

impl Dealer<'_> {
    fn give(&mut self, shard: usize, port: Port, id: u32) -> Arc<SourceBoard> {
        let source = Source::new(port, id, self.shards[shard].board.cpu);
        let board = source.board.clone();
        self.sources[shard].push(source);
        board
    }

    fn xdp(&mut self, xdp: &XdpInput, steering: Steering) -> anyhow::Result<DatagramInput> {
        let (mut sources, mut path, first) = (Vec::new(), "xdp-zerocopy", self.rings % self.shards.len());
        // For what the program passes up: fragments, and datagrams on a queue without a ring.
        for &port in &xdp.ports {
            let bind = |address: IpAddr| {
                let UdpInput { listen, buffer } = UdpInput::new(SocketAddr::new(address, port));
                UdpReceiver::bind(listen, buffer.bytes())
            };
            let socket = bind(Ipv6Addr::UNSPECIFIED.into()).or_else(|_| bind(Ipv4Addr::UNSPECIFIED.into()));
            let socket = socket
                .with_context(|| format!("cannot listen on UDP port {port}, for what XDP leaves to the kernel"))?;
            sources.push(self.give(first, Port::Socket(Box::new(socket)), port.into()));
        }
        for &id in steering.queues() {
            let shard = self.rings % self.shards.len();
            self.rings += 1;
            let queue = Box::new(steering.open(id, self.shards[shard].board.node)?);
            tracing::info!("{}, queue {id}: {} on CPU {}", xdp.interface, queue.path(), self.shards[shard].board.cpu);
            if queue.path() != "xdp-zerocopy" {
                path = queue.path();
            }
            sources.push(self.give(shard, Port::Ring { queue, busy_poll: xdp.busy_poll }, id));
        }
        Ok(DatagramInput { name: format!("xdp://{}", xdp.interface), path, steering: Some(steering), sources })
    }

    fn udp(&mut self, udp: &UdpInput) -> anyhow::Result<DatagramInput> {
        let (name, shards) = (format!("udp://{}", udp.listen), self.shards.len());
        let socket = |shard: usize| {
            let socket = UdpReceiver::bind(udp.listen, udp.buffer.bytes())
                .with_context(|| format!("cannot listen on {name}"))?;
            Ok(self.give(shard, Port::Socket(Box::new(socket)), shard as u32))
        };
        let sources: Vec<_> = (0..shards).map(socket).collect::<anyhow::Result<_>>()?;
        tracing::info!("{name}: {} sockets", sources.len());
        if let Some(small) = sources.first().filter(|source| source.capacity < udp.buffer.bytes() as u64) {
            let (granted, wanted) = (small.capacity, udp.buffer.bytes());
            tracing::warn!(
                "{name}: the kernel grants a buffer of only {granted} octets; run `sysctl -w net.core.rmem_max={wanted}`"
            );
        }
        Ok(DatagramInput { name, path: "udp", steering: None, sources })
    }
}

impl Inputs {
    /// Returns each shard's sources too.
    pub(super) fn open(
        config: &Config,
        steerings: Vec<(&XdpInput, Steering)>,
        board: &Arc<Board>,
    ) -> anyhow::Result<(Self, Vec<Vec<Source>>)> {
        check_ports(config)?;
        let network = board.shards.iter().filter(|shard| !shard.replays).count();
        let mut sources: Vec<Vec<Source>> = board.shards.iter().map(|_| Vec::new()).collect();
        let mut dealer = Dealer { shards: &board.shards[..network], sources: &mut sources[..network], rings: 0 };
        let exporters = Arc::new(Mutex::new(config.engine.exporters.clone()));
        let mut inputs = Self { datagrams: Vec::new(), streams: Vec::new(), exporters };
        for (xdp, steering) in steerings {
            inputs.datagrams.push(dealer.xdp(xdp, steering)?);
        }
        for input in &config.inputs {
            let shards = match input {
                Input::Xdp(_) => continue,
                Input::Udp(udp) => {
                    inputs.datagrams.push(dealer.udp(udp)?);
                    continue;
                }
                Input::Tcp(_) => 0..network,
                Input::Kafka(_) => network..board.shards.len(),
            };
            let door =
                Door { input: inputs.streams.len(), board: board.clone(), shards, exporters: inputs.exporters.clone() };
            inputs.streams.push(StreamInput::start(input, Arc::new(door))?);
        }
        Ok((inputs, sources))
    }

    fn steerings(&self) -> impl Iterator<Item = (&str, &Steering)> {
        self.datagrams.iter().filter_map(|input| Some((&input.name[..], input.steering.as_ref()?)))
    }

    /// Follows the host's addresses. Fails if an interface is gone, which only a restart can mend.
    pub(super) fn tend(&self) -> anyhow::Result<()> {
        self.steerings().try_for_each(|(name, steering)| {
            steering.refresh_addresses();
            anyhow::ensure!(steering.is_attached(), "the interface of {name} has been removed");
            Ok(())
        })
    }

    pub(super) fn set_exporters(&self, exporters: &Exporters) -> anyhow::Result<()> {
        self.steerings().try_for_each(|(_, steering)| steering.set_allow(exporters.allow.as_deref()))?;
        *lock(&self.exporters) = exporters.clone();
        Ok(())
    }

    /// Afterwards, nothing more reaches a ring or comes from a stream.
    pub(super) fn quiesce(&self) {
        std::thread::scope(|scope| self.streams.iter().for_each(|stream| drop(scope.spawn(|| stream.quiesce()))));
        self.steerings().for_each(|(_, steering)| steering.stop_redirecting());
        // A frame that the program has steered already is still on its way.
        std::thread::sleep(Duration::from_millis(10));
    }

    pub(super) fn stop(&self, deadline: Instant) {
        self.streams.iter().for_each(|stream| stream.stop(deadline));
    }

    pub(super) fn describe(&self) -> Vec<status::Input> {
        let streams = self.streams.iter().map(StreamInput::stats).map(|stats| status::Input {
            datagrams: stats.messages + stats.lost.values().sum::<u64>(),
            lost: counts(&stats.lost),
            events: counts(&stats.events),
            name: stats.name,
            path: stats.path.to_owned(),
            ready: stats.ready,
            connections: stats.connections,
            queues: Vec::new(),
        });
        self.datagrams.iter().map(DatagramInput::describe).chain(streams).collect()
    }
}

impl DatagramInput {
    fn describe(&self) -> status::Input {
        let sum = |rings: bool, counter: fn(&SourceBoard) -> &AtomicU64| {
            self.sources
                .iter()
                .filter(|source| source.is_ring == rings)
                .map(|source| counter(source).load(Relaxed))
                .sum::<u64>()
        };
        let mut unseen = vec![("socket_full", sum(false, |source| &source.drops))];
        let mut refused = Vec::new();
        if let Some(counters) = self.steering.as_ref().map(Steering::counters) {
            let ring_full = sum(true, |source| &source.drops);
            unseen.extend([
                ("ring_full", ring_full),
                (Count::NotAllowed.name(), counters.denied),
                ("nic_missed", counters.nic_missed),
            ]);
            refused = vec![
                ("bad_frame", sum(true, |source| &source.bad_frames)),
                ("bad_checksum", sum(true, |source| &source.bad_checksums)),
            ];
        }
        let received = sum(true, |source| &source.received) + sum(false, |source| &source.received);
        let queue = |source: &Arc<SourceBoard>| status::Queue {
            id: source.id,
            cpu: Some(source.cpu),
            datagrams: source.received.load(Relaxed),
            backlog: source.backlog.load(Relaxed),
            // A socket does not tell how full it is.
            capacity: if source.is_ring { source.capacity } else { 0 },
            drops: source.drops.load(Relaxed),
        };
        status::Input {
            name: self.name.clone(),
            path: self.path.to_owned(),
            datagrams: received + unseen.iter().map(|(_, count)| count).sum::<u64>(),
            ready: self.steering.as_ref().is_none_or(Steering::link_is_up),
            connections: 0,
            events: Counts::new(),
            lost: unseen.into_iter().chain(refused).map(|(cause, count)| (cause.to_owned(), count)).collect::<Counts>(),
            queues: self.sources.iter().filter(|source| source.is_ring == self.steering.is_some()).map(queue).collect(),
        }
    }
}
