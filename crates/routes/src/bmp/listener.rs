//! The thread that accepts sessions, starts a thread for each, and lets held routes expire.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::report::BmpEvent;
use super::shared::StationCore;

/// No thread waits on a socket for longer, so that it notices a stop and publishes what has changed.
const TICK: Duration = Duration::from_millis(100);

pub(super) fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    // The host may get the address only later. This option covers IPv6 too.
    socket.set_freebind_v4(true)?;
    // Accepted connections inherit both. A station never sends, so only the keepalive detects a router that has gone.
    socket.set_read_timeout(Some(TICK))?;
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
    socket.set_tcp_keepalive(&keepalive.with_retries(3))?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    Ok(socket)
}

/// Returns once the station is stopping and all its sessions' threads have ended.
pub(super) fn accept_sessions(core: &Arc<StationCore>, listener: Socket) {
    let mut threads: Vec<JoinHandle<()>> = Vec::new();
    while !core.is_stopping.load(Relaxed) {
        let started =
            listener.accept().and_then(|(socket, sender)| start_session(core, socket.into(), sender.as_socket()));
        match started {
            Ok(thread) => threads.extend(thread),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => {
                core.refuse(BmpEvent::RefusedBySystem, &format!("for want of the system's resources: {error}"));
                thread::sleep(TICK);
            }
        }
        threads.retain(|thread| !thread.is_finished());
        core.expire();
    }
    drop(listener);
    threads.into_iter().for_each(|thread| _ = thread.join());
}

fn start_session(
    core: &Arc<StationCore>,
    stream: TcpStream,
    sender: Option<SocketAddr>,
) -> io::Result<Option<JoinHandle<()>>> {
    let Some(admitted) = sender.and_then(|sender| core.admit(sender.ip().to_canonical())) else { return Ok(None) };
    let (shared, session) = (Arc::clone(core), admitted.clone());
    let thread = thread::Builder::new().name("bmp-session".into()).spawn(move || shared.serve(&session, &stream));
    thread.map(Some).inspect_err(|_| core.release(&admitted))
}
