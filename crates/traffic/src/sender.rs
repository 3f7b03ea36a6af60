//! Sending messages at a set rate, each transport session from a socket of its own.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::ops::Range;
use std::str::FromStr;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use flowfold_wire::ipfix_message_length;

use crate::pace::Pace;
use crate::sys::{self, BATCH};

const IPFIX_PORT: u16 = 4739;
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Udp(SocketAddr),
    Tcp(SocketAddr),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(url: &str) -> Result<Target, String> {
        let (target, place): (fn(_) -> _, _) = match url.split_once("://") {
            Some((scheme, place)) if scheme.eq_ignore_ascii_case("udp") => (Target::Udp, place),
            Some((scheme, place)) if scheme.eq_ignore_ascii_case("tcp") => (Target::Tcp, place),
            _ => return Err("expected udp://HOST:PORT or tcp://HOST:PORT".into()),
        };
        let place = place.trim_end_matches('/');
        let has_port = place.contains(':') && !place.ends_with(']');
        let found = if has_port { place.to_socket_addrs() } else { format!("{place}:{IPFIX_PORT}").to_socket_addrs() };
        let mut addresses = found.map_err(|cause| format!("cannot resolve `{place}`: {cause}"))?;
        addresses.next().map(target).ok_or_else(|| format!("`{place}` has no address"))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Target::Udp(address) => write!(f, "udp://{address}"),
            Target::Tcp(address) => write!(f, "tcp://{address}"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    pub records: u64,
    pub datagrams: u64,
    /// Messages that the transport cannot carry: too long for UDP, or not IPFIX for TCP.
    pub unsendable: u64,
    /// The target's host answered that nothing listens on the UDP port.
    pub refused: bool,
    pub elapsed: Duration,
}

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

pub struct Sender<Session> {
    target: Target,
    sockets: HashMap<Session, Socket>,
    pace: Pace,
    started: Instant,
    /// Whose messages wait in `bytes`.
    session: Option<Session>,
    bytes: Vec<u8>,
    messages: Vec<Range<usize>>,
    /// What the waiting messages count for in the pace: their records, and at least one each.
    weight: u64,
    sent: Sent,
}

impl<Session: Copy + Eq + Hash> Sender<Session> {
    /// `rate` is in records a second; 0 is as fast as it can.
    pub fn new(target: Target, rate: u64) -> Self {
        sys::allow_many_sockets();
        Sender {
            target,
            sockets: HashMap::new(),
            pace: Pace::new(rate),
            started: Instant::now(),
            session: None,
            bytes: Vec::new(),
            messages: Vec::new(),
            weight: 0,
            sent: Sent::default(),
        }
    }

    /// Messages leave in the order given, some of them only at a later call or at `finish`.
    pub fn send(&mut self, session: Session, message: &[u8], records: u64) -> io::Result<()> {
        let Some(message) = self.sendable_part(message) else {
            self.sent.unsendable += 1;
            return Ok(());
        };
        if self.session != Some(session) {
            self.flush()?;
            self.session = Some(session);
        }
        self.messages.push(self.bytes.len()..self.bytes.len() + message.len());
        self.bytes.extend_from_slice(message);
        self.weight += records.max(1);
        self.sent.records += records;
        self.sent.datagrams += 1;
        if self.messages.len() == BATCH || self.weight >= self.pace.burst() { self.flush() } else { Ok(()) }
    }

    pub fn finish(mut self) -> io::Result<Sent> {
        self.flush()?;
        for socket in self.sockets.values() {
            self.sent.refused |= matches!(socket, Socket::Udp(socket) if socket.take_error()?.is_some());
        }
        Ok(Sent { elapsed: self.started.elapsed(), ..self.sent })
    }

    fn sendable_part<'a>(&self, message: &'a [u8]) -> Option<&'a [u8]> {
        match self.target {
            Target::Udp(address) => (message.len() <= if address.is_ipv4() { 65507 } else { 65527 }).then_some(message),
            // On a stream the header's length is the only framing, so nothing may follow it or be missing.
            Target::Tcp(_) => message.get(..ipfix_message_length(message).ok()??),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some(session) = self.session.take() else { return Ok(()) };
        let socket = match self.sockets.entry(session) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(connect(self.target)?),
        };
        thread::sleep(self.pace.delay(self.started.elapsed(), self.weight));
        match socket {
            Socket::Tcp(stream) => stream.write_all(&self.bytes)?,
            Socket::Udp(socket) => {
                let mut rest = &self.messages[..];
                while !rest.is_empty() {
                    match sys::send_many(socket, rest.iter().map(|range| &self.bytes[range.clone()])) {
                        Ok(count) => rest = &rest[count..],
                        // This answers an earlier datagram. Like a router, go on: the collector may yet start.
                        Err(error) if error.kind() == ErrorKind::ConnectionRefused => self.sent.refused = true,
                        Err(error) if error.kind() == ErrorKind::Interrupted => {}
                        Err(error) => return Err(error),
                    }
                }
            }
        }
        self.bytes.clear();
        self.messages.clear();
        self.weight = 0;
        Ok(())
    }
}

fn connect(target: Target) -> io::Result<Socket> {
    match target {
        Target::Tcp(address) => TcpStream::connect_timeout(&address, CONNECT_PATIENCE).map(Socket::Tcp),
        Target::Udp(address) => {
            let socket = match address {
                SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
                SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
            }?;
            socket.connect(address).map(|()| Socket::Udp(socket))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_may_leave_out_its_port() {
        assert_eq!("udp://[::1]".parse::<Target>().unwrap().to_string(), "udp://[::1]:4739");
        assert_eq!("TCP://127.0.0.1:9/".parse::<Target>().unwrap().to_string(), "tcp://127.0.0.1:9");
        assert!("127.0.0.1:9".parse::<Target>().is_err() && "udp://127.0.0.1:99999".parse::<Target>().is_err());
    }

    #[test]
    fn messages_keep_their_order_and_sessions_their_sockets() {
        let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
        collector.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let mut sender = Sender::new(Target::Udp(collector.local_addr().unwrap()), 0);
        let session_of = |number: u8| (40..45).contains(&number);
        (0..50).for_each(|number| sender.send(session_of(number), &[number], 2).unwrap());
        sender.send(true, &[0; 65508], 2).unwrap();
        let sent = sender.finish().unwrap();
        assert_eq!((sent.datagrams, sent.records, sent.unsendable, sent.refused), (50, 100, 1, false));

        let mut sources = HashMap::new();
        for number in 0..50 {
            let mut payload = [0];
            let (_, source) = collector.recv_from(&mut payload).unwrap();
            assert_eq!((payload[0], *sources.entry(session_of(number)).or_insert(source)), (number, source));
        }
        assert_ne!(sources[&true], sources[&false]);
    }
}
