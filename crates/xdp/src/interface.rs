//! Asked by ioctl, which answers for this network namespace even where /sys shows another.

use std::ffi::{CStr, CString};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::{fs, io, mem, ptr};

use crate::Error;

// From <linux/ethtool.h>.
const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GRXFH: u32 = 0x29;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const UDP_V4_FLOW: u32 = 0x02;
const RXH_PORTS: u64 = 1 << 6 | 1 << 7;

/// Larger than the structure of any ethtool command used here.
type EthtoolWords = [u32; 64];

#[derive(Debug)]
pub struct Interface {
    name: String,
    index: u32,
    /// Any socket serves for interface ioctls.
    socket: UnixDatagram,
}

impl Interface {
    pub fn named(name: &str) -> Result<Interface, Error> {
        let socket = UnixDatagram::unbound().map_err(Error::during("open a socket"))?;
        let mut interface = Interface { name: name.to_owned(), index: 0, socket };
        let fits = name.len() < libc::IFNAMSIZ && CString::new(name).is_ok();
        let index = interface.current_index().filter(|_| fits);
        interface.index = index.ok_or_else(|| Error::NoInterface { name: name.to_owned(), known: Self::names() })?;
        Ok(interface)
    }

    /// Every interface of this host, in order.
    pub fn names() -> Vec<String> {
        let mut names: Vec<_> = host_entries().unwrap_or_default().into_iter().map(|(name, _)| name).collect();
        names.sort();
        names.dedup();
        names
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn index(&self) -> u32 {
        self.index
    }

    /// False once the device is removed, even if another has taken its name.
    pub(crate) fn exists(&self) -> bool {
        self.current_index() == Some(self.index)
    }

    pub fn is_running(&self) -> bool {
        // SAFETY: this request fills in the flags.
        let flags = self.ask(libc::SIOCGIFFLAGS, None).map(|answer| unsafe { answer.ifr_ifru.ifru_flags });
        flags.is_ok_and(|flags| i32::from(flags) & libc::IFF_RUNNING != 0)
    }

    pub(crate) fn is_ethernet(&self) -> bool {
        // SAFETY: this request fills in the hardware address.
        let kind = self.ask(libc::SIOCGIFHWADDR, None).map(|answer| unsafe { answer.ifr_ifru.ifru_hwaddr.sa_family });
        matches!(kind, Ok(libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK))
    }

    pub(crate) fn mtu(&self) -> u32 {
        // SAFETY: this request fills in the MTU.
        self.ask(libc::SIOCGIFMTU, None).map_or(0, |answer| unsafe { answer.ifr_ifru.ifru_mtu } as u32)
    }

    /// At least one.
    pub fn receive_queues(&self) -> u32 {
        let listed = || {
            let queues = fs::read_dir(format!("/sys/class/net/{}/queues", self.name)).into_iter().flatten().flatten();
            queues.filter(|queue| queue.file_name().as_encoded_bytes().starts_with(b"rx-")).count() as u32
        };
        let (receive_only, combined) = (5, 8);
        self.ethtool(ETHTOOL_GCHANNELS, 0)
            .map_or_else(|_| listed(), |words| words[receive_only] + words[combined])
            .max(1)
    }

    pub fn driver(&self) -> Option<String> {
        let words = self.ethtool(ETHTOOL_GDRVINFO, 0).ok()?;
        let bytes: Vec<u8> = words[1..].iter().flat_map(|word| word.to_ne_bytes()).collect();
        Some(CStr::from_bytes_until_nul(&bytes).ok()?.to_string_lossy().into_owned())
    }

    /// Whether the NIC spreads UDP over its queues by port as well as by address, if it says.
    pub fn hashes_udp_ports(&self) -> Option<bool> {
        let words = self.ethtool(ETHTOOL_GRXFH, UDP_V4_FLOW).ok()?;
        // One of the two words is the low half of the field, by the machine's byte order; the other is zero.
        Some(u64::from(words[2] | words[3]) & RXH_PORTS == RXH_PORTS)
    }

    /// Frames that the NIC had no buffer for, since it came up.
    pub(crate) fn missed_frames(&self) -> u64 {
        let count = fs::read_to_string(format!("/sys/class/net/{}/statistics/rx_missed_errors", self.name));
        count.ok().and_then(|count| count.trim().parse().ok()).unwrap_or(0)
    }

    fn current_index(&self) -> Option<u32> {
        // SAFETY: this request fills in the index.
        self.ask(libc::SIOCGIFINDEX, None).ok().map(|answer| unsafe { answer.ifr_ifru.ifru_ifindex } as u32)
    }

    fn ethtool(&self, command: u32, argument: u32) -> io::Result<EthtoolWords> {
        let mut words: EthtoolWords = [0; _];
        (words[0], words[1]) = (command, argument);
        self.ask(libc::SIOCETHTOOL, Some(&mut words))?;
        Ok(words)
    }

    fn ask(&self, request: libc::c_ulong, ethtool: Option<&mut EthtoolWords>) -> io::Result<libc::ifreq> {
        // SAFETY: all zeros is a valid `ifreq`.
        let mut message: libc::ifreq = unsafe { mem::zeroed() };
        for (to, from) in message.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        if let Some(words) = ethtool {
            message.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        }
        // SAFETY: every request made here writes only to the `ifreq` and to the words that it points to.
        match unsafe { libc::ioctl(self.socket.as_raw_fd(), request as _, &mut message) } {
            0 => Ok(message),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// The addresses on which another host can reach this one, on whichever interface they are set.
pub(crate) fn host_addresses() -> io::Result<Vec<IpAddr>> {
    Ok(host_entries()?
        .into_iter()
        .filter_map(|(_, address)| address)
        .filter(|address| !address.is_loopback())
        .collect())
}

fn host_entries() -> io::Result<Vec<(String, Option<IpAddr>)>> {
    let mut list = ptr::null_mut();
    // SAFETY: `list` is a valid place to write to.
    if unsafe { libc::getifaddrs(&mut list) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let mut entries = Vec::new();
    // SAFETY: the list, its names and its addresses are valid until it is freed, and each address has the type that
    // its family says.
    unsafe {
        let mut next = list;
        while let Some(entry) = next.as_ref() {
            let raw = entry.ifa_addr;
            let address = match raw.as_ref().map(|address| i32::from(address.sa_family)) {
                Some(libc::AF_INET) => Some((*raw.cast::<libc::sockaddr_in>()).sin_addr.s_addr.to_ne_bytes().into()),
                Some(libc::AF_INET6) => Some((*raw.cast::<libc::sockaddr_in6>()).sin6_addr.s6_addr.into()),
                _ => None,
            };
            entries.push((CStr::from_ptr(entry.ifa_name).to_string_lossy().into_owned(), address));
            next = entry.ifa_next;
        }
        libc::freeifaddrs(list);
    }
    Ok(entries)
}
