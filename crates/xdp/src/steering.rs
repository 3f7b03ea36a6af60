use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Mutex, PoisonError};

use ipnet::IpNet;

use crate::interface::{Interface, host_addresses};
use crate::program::{Hook, Outcome, Program, Switches};
use crate::rings::{Binding, Frames, HEADROOM, Rings};
use crate::{Error, Queue};

/// An Ethernet header with two VLAN tags.
const LINK_HEADERS: u32 = 22;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// The best of the three below that the driver can do.
    #[default]
    Auto,
    ZeroCopy,
    Copy,
    Generic,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub interface: String,
    pub ports: Vec<u16>,
    pub mode: Mode,
    /// `None` is all of them.
    pub queues: Option<Vec<u32>>,
    /// The exporters that may send. `None` is anyone.
    pub allow: Option<Vec<IpNet>>,
    /// For each queue; a power of two.
    pub frames: u32,
    pub frame_size: u32,
    pub busy_poll: bool,
    pub verify_checksums: bool,
    pub huge_pages: bool,
}

/// Frames since the program was attached. Each frame that it saw is in one of the first four.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Sent to a queue, where each is received or counted in [`Queue::drops`].
    pub redirected: u64,
    /// Left to the kernel: other traffic, and fragments.
    pub passed: u64,
    /// Dropped, since the allow list does not have the sender.
    pub denied: u64,
    /// Flow datagrams left to the kernel because no socket could take them. These are not lost.
    pub failed_redirects: u64,
    /// Frames of any kind that the NIC dropped for want of a buffer. A full zero-copy ring shows here.
    pub nic_missed: u64,
}

/// The steering program on one interface. Dropping it, or the end of the process, takes the program off.
pub struct Steering {
    _link: OwnedFd,
    pub(crate) program: Program,
    interface: Interface,
    settings: Settings,
    hook: Hook,
    queues: Vec<u32>,
    switches: Mutex<Switches>,
    missed_before: u64,
}

impl Steering {
    pub fn attach(settings: &Settings) -> Result<Steering, Error> {
        let interface = Interface::named(&settings.interface)?;
        if !interface.is_ethernet() {
            return Err(Error::NotEthernet(settings.interface.clone()));
        }
        // The attachment would succeed, and the kernel would then drop every redirected frame.
        if settings.mode != Mode::Generic && interface.driver().as_deref() == Some("bonding") {
            return Err(Error::Bond(settings.interface.clone()));
        }
        let count = interface.receive_queues();
        let mut queues = settings.queues.clone().unwrap_or_else(|| (0..count).collect());
        queues.sort_unstable();
        queues.dedup();
        if let Some(&queue) = queues.last().filter(|&&queue| queue >= count) {
            return Err(Error::NoQueue { interface: settings.interface.clone(), queue, count });
        }

        let program = Program::load(count)?;
        let (link, hook) = attach_best(&program, &interface, settings.mode)?;
        let steering = Steering {
            _link: link,
            program,
            missed_before: interface.missed_frames(),
            interface,
            settings: settings.clone(),
            hook,
            queues,
            switches: Mutex::new(Switches { longest_frame: u32::MAX, filtering: false }),
        };
        steering.set_allow(settings.allow.as_deref())?;
        steering.set_endpoints().map_err(Error::during("list this host's addresses"))?;
        Ok(steering)
    }

    /// The receive queues to open, in ascending order.
    pub fn queues(&self) -> &[u32] {
        &self.queues
    }

    /// Opens a queue's socket, with its frames and rings on `node`, and starts to steer to it.
    pub fn open(&self, queue: u32, node: Option<u32>) -> Result<Queue, Error> {
        let (mut rings, binding) = flowfold_numa::with_memory_on(node, || self.bind_best(queue))?;
        if self.settings.busy_poll {
            rings.enable_busy_poll().map_err(Error::during("turn on `busy_poll`, which needs Linux 5.11"))?;
        }
        if !binding.multi_buffer {
            self.switch(|switches| switches.longest_frame = switches.longest_frame.min(self.frame_room()))?;
        }
        self.program.set_socket(queue, rings.as_raw_fd()).map_err(Error::during("steer to an AF_XDP socket"))?;
        Ok(Queue::new(rings, self.hook, &self.settings))
    }

    /// Follows changes to this host's addresses. Until it is called, datagrams for a new one go through the kernel.
    pub fn refresh_addresses(&self) {
        if let Err(error) = self.set_endpoints() {
            tracing::debug!("cannot refresh the addresses that {} steers: {error}", self.interface.name());
        }
    }

    pub fn link_is_up(&self) -> bool {
        self.interface.is_running() && self.is_attached()
    }

    /// False once the device has been removed. Only a new `Steering` serves one that comes in its place.
    pub fn is_attached(&self) -> bool {
        self.interface.exists()
    }

    /// Replaces the allow list. A sender that both the old and the new list allow loses nothing.
    pub fn set_allow(&self, allow: Option<&[IpNet]>) -> Result<(), Error> {
        if let Some(networks) = allow {
            self.program.set_allowed(networks).map_err(Error::during("store the allowed exporters"))?;
        }
        self.switch(|switches| switches.filtering = allow.is_some())
    }

    /// Leaves all further datagrams to the kernel, so that the queues can be drained.
    pub fn stop_redirecting(&self) {
        if let Err(error) = self.switch(|switches| switches.longest_frame = 0) {
            tracing::warn!("{error}");
        }
    }

    pub fn counters(&self) -> Counters {
        Counters {
            redirected: self.program.count(Outcome::Redirected),
            passed: self.program.count(Outcome::Passed),
            denied: self.program.count(Outcome::Denied),
            failed_redirects: self.program.count(Outcome::Unserved),
            nic_missed: self.interface.missed_frames().saturating_sub(self.missed_before),
        }
    }

    fn set_endpoints(&self) -> io::Result<()> {
        let with_ports = |address| self.settings.ports.iter().map(move |&port| SocketAddr::new(address, port));
        self.program.set_endpoints(host_addresses()?.into_iter().flat_map(with_ports))
    }

    fn switch(&self, change: impl FnOnce(&mut Switches)) -> Result<(), Error> {
        let mut switches = self.switches.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut switches);
        self.program.set_switches(*switches).map_err(Error::during("update the XDP program's settings"))
    }

    fn frame_room(&self) -> u32 {
        self.settings.frame_size.saturating_sub(HEADROOM)
    }

    fn bind_best(&self, queue: u32) -> Result<(Rings, Binding), Error> {
        let mut frames = Frames::new(&self.settings)?;
        let interface = self.settings.interface.clone();
        let mtu_fits = self.interface.mtu() + LINK_HEADERS <= self.frame_room();
        let mut cause = io::Error::from(io::ErrorKind::Unsupported);
        for binding in bindings(self.settings.mode, self.hook, mtu_fits) {
            match frames.bind(&interface, queue, binding) {
                Ok(rings) => return Ok((rings, binding)),
                Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                    return Err(Error::QueueBusy { interface, queue });
                }
                Err(error) => cause = error,
            }
            tracing::debug!("queue {queue} of {interface} refused {binding:?}: {cause}");
        }
        Err(match self.settings.mode {
            Mode::ZeroCopy => Error::NoZeroCopy { interface, cause },
            _ => Error::during("bind an AF_XDP socket")(cause),
        })
    }
}

fn attach_best(program: &Program, interface: &Interface, mode: Mode) -> Result<(OwnedFd, Hook), Error> {
    let name = || interface.name().to_owned();
    let hook = if mode == Mode::Generic { Hook::Generic } else { Hook::Native };
    let cause = match program.attach(interface.index(), hook) {
        Ok(link) => return Ok((link, hook)),
        Err(cause) => cause,
    };
    match (cause.raw_os_error(), mode) {
        (Some(libc::EBUSY | libc::EEXIST), _) => Err(Error::Occupied(name())),
        (Some(libc::EPERM), _) | (_, Mode::Generic) => Err(Error::during("attach an XDP program")(cause)),
        (_, Mode::Auto) => {
            tracing::warn!("the driver of {} refused native XDP ({cause}): using generic XDP, which is slower", name());
            attach_best(program, interface, Mode::Generic)
        }
        _ => Err(Error::NoNativeXdp { interface: name(), cause }),
    }
}

/// The ways to bind a socket, best first. Multi-buffer needs Linux 6.6, and for zero-copy the driver's help.
fn bindings(mode: Mode, hook: Hook, mtu_fits: bool) -> impl Iterator<Item = Binding> {
    let all = [(true, true), (true, false), (false, true), (false, false)];
    all.into_iter().map(|(zero_copy, multi_buffer)| Binding { zero_copy, multi_buffer }).filter(move |binding| {
        if binding.zero_copy {
            // The NIC writes straight into the frames, so it would drop what is longer before the program saw it.
            hook == Hook::Native && mode != Mode::Copy && (binding.multi_buffer || mtu_fits)
        } else {
            mode != Mode::ZeroCopy
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zero_copy_is_tried_first_and_only_where_it_loses_no_frame() {
        let tried = |mode, hook, mtu_fits| -> Vec<_> {
            bindings(mode, hook, mtu_fits).map(|binding| (binding.zero_copy, binding.multi_buffer)).collect()
        };
        let copying = [(false, true), (false, false)];
        assert_eq!(tried(Mode::Auto, Hook::Native, true), [[(true, true), (true, false)], copying].concat());
        assert_eq!(tried(Mode::Auto, Hook::Native, false), [(true, true), (false, true), (false, false)]);
        assert_eq!(tried(Mode::Auto, Hook::Generic, true), copying);
        assert_eq!(tried(Mode::Copy, Hook::Native, true), copying);
        assert_eq!(tried(Mode::ZeroCopy, Hook::Native, true), [(true, true), (true, false)]);
    }
}
