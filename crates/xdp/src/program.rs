//! The layouts written here are those of `bpf/maps.h`.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use ipnet::IpNet;
use libbpf_rs::{ErrorKind, Map, MapCore, MapFlags, Object, ObjectBuilder, PrintLevel, libbpf_sys};

use crate::Error;

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));
const VERSION_BITS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    Native,
    Generic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Redirected,
    Passed,
    Denied,
    Unserved,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Switches {
    pub(crate) longest_frame: u32,
    pub(crate) filtering: bool,
}

pub(crate) struct Program(Object);

impl Program {
    pub(crate) fn load(queues: u32) -> Result<Program, Error> {
        libbpf_rs::set_print(Some((PrintLevel::Warn, |_, text| tracing::debug!("{}", text.trim_end()))));
        let load = |flags| {
            let mut object = ObjectBuilder::default().name("flowfold")?.open_memory(OBJECT)?;
            object.progs_mut().for_each(|mut program| program.set_flags(flags));
            for mut map in object.maps_mut().filter(|map| map.name() == "sockets") {
                map.set_max_entries(queues)?;
            }
            object.load()
        };
        // Kernels before 5.18 do not know the flag that admits jumbo frames.
        load(libbpf_sys::BPF_F_XDP_HAS_FRAGS).or_else(|_| load(0)).map(Program).map_err(|error| {
            // The verifier's refusal is EACCES; that of the system call itself is EPERM.
            let text = format!("{error:#}");
            match error.kind() {
                ErrorKind::PermissionDenied if !text.contains(&format!("os error {}", libc::EACCES)) => {
                    Error::NotPermitted("load an XDP program")
                }
                _ => Error::Load(text),
            }
        })
    }

    /// The program stays on the interface for as long as the returned link is open, and no longer.
    pub(crate) fn attach(&self, interface_index: u32, hook: Hook) -> io::Result<OwnedFd> {
        let options = libbpf_sys::bpf_link_create_opts {
            sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
            flags: match hook {
                Hook::Native => libbpf_sys::XDP_FLAGS_DRV_MODE,
                Hook::Generic => libbpf_sys::XDP_FLAGS_SKB_MODE,
            },
            ..Default::default()
        };
        let program = self.entry().as_fd().as_raw_fd();
        // SAFETY: the options state their own size. libbpf-rs's `attach_xdp` cannot choose the hook.
        match unsafe { libbpf_sys::bpf_link_create(program, interface_index as _, libbpf_sys::BPF_XDP, &options) } {
            error @ ..0 => Err(io::Error::from_raw_os_error(-error)),
            // SAFETY: the descriptor is new, and nothing else owns it.
            link => Ok(unsafe { OwnedFd::from_raw_fd(link) }),
        }
    }

    pub(crate) fn entry(&self) -> libbpf_rs::ProgramMut<'_> {
        self.0.progs_mut().next().expect("steer.bpf.c defines a program")
    }

    pub(crate) fn set_switches(&self, switches: Switches) -> io::Result<()> {
        let words = [switches.longest_frame, switches.filtering.into()].map(u32::to_ne_bytes);
        self.put("switches", &0u32.to_ne_bytes(), words.as_flattened())
    }

    pub(crate) fn set_socket(&self, queue: u32, socket: RawFd) -> io::Result<()> {
        self.put("sockets", &queue.to_ne_bytes(), &socket.to_ne_bytes())
    }

    pub(crate) fn set_endpoints(&self, endpoints: impl Iterator<Item = SocketAddr>) -> io::Result<()> {
        let key = |endpoint: SocketAddr| [&address(endpoint.ip())[..], &endpoint.port().to_be_bytes()].concat();
        self.set_keys("endpoints", endpoints.map(key).collect())
    }

    pub(crate) fn set_allowed(&self, networks: &[IpNet]) -> io::Result<()> {
        let key = |network: &IpNet| {
            let bits = VERSION_BITS + u32::from(network.prefix_len());
            [&bits.to_ne_bytes()[..], &address(network.network()), &[0; 3]].concat()
        };
        self.set_keys("allowed", networks.iter().map(key).collect())
    }

    pub(crate) fn count(&self, outcome: Outcome) -> u64 {
        let of_cpus = self.map("outcomes").lookup_percpu(&(outcome as u32).to_ne_bytes(), MapFlags::ANY);
        let of_cpus = of_cpus.ok().flatten().unwrap_or_default();
        of_cpus.iter().filter_map(|count| count.first_chunk().copied()).map(u64::from_ne_bytes).sum()
    }

    /// Adds before it removes, so that traffic which both the old and the new set take is never refused.
    fn set_keys(&self, name: &str, wanted: HashSet<Vec<u8>>) -> io::Result<()> {
        let map = self.map(name);
        let present: HashSet<Vec<u8>> = map.keys().collect();
        wanted.difference(&present).try_for_each(|key| self.put(name, key, &[1]))?;
        present.difference(&wanted).try_for_each(|key| map.delete(key).map_err(io::Error::other))
    }

    fn put(&self, name: &str, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.map(name).update(key, value, MapFlags::ANY).map_err(io::Error::other)
    }

    fn map(&self, name: &str) -> Map<'_> {
        self.0.maps().find(|map| map.name() == name).expect("maps.h defines the map")
    }
}

fn address(address: IpAddr) -> [u8; 17] {
    let mut key = [0; 17];
    match address {
        IpAddr::V4(v4) => key[..5].copy_from_slice(&[&[4][..], &v4.octets()].concat()),
        IpAddr::V6(v6) => key.copy_from_slice(&[&[6][..], &v6.octets()].concat()),
    }
    key
}
