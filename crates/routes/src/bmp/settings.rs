//! What a station is told.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

/// The table for the flows of an exporter that has none of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    Largest,
    Router(IpAddr),
    None,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BmpSettings {
    pub listen: SocketAddr,
    /// Without a list, every sender is allowed.
    pub allow: Option<Vec<IpNet>>,
    pub fallback: Fallback,
    /// Exporters, each with the sender whose table it uses.
    pub routers: Vec<(IpAddr, IpAddr)>,
    /// The VPN that is kept in place of the global table.
    pub distinguisher: Option<u64>,
    /// How long routes outlive their session.
    pub hold: Duration,
    pub max_sessions: usize,
    /// The limit for all routers together.
    pub max_routes: usize,
    pub max_message: usize,
}

impl BmpSettings {
    pub(super) fn allows(&self, sender: IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|allowed| allowed.iter().any(|prefix| prefix.contains(&sender)))
    }

    pub(super) fn hold_millis(&self) -> i64 {
        i64::try_from(self.hold.as_millis()).unwrap_or(i64::MAX)
    }
}

/// Reads a route distinguisher of any of RFC 4364's three types. An `L` after a small AS number asks for type 2.
pub fn parse_distinguisher(text: &str) -> Result<u64, String> {
    let parse = || {
        let (administrator, number) = text.split_once(':')?;
        if let Ok(short_as) = administrator.parse::<u16>() {
            return Some(u64::from(short_as) << 32 | u64::from(number.parse::<u32>().ok()?));
        }
        let (kind, administrator) = match administrator.parse::<Ipv4Addr>() {
            Ok(address) => (1, address.to_bits()),
            Err(_) => (2, administrator.strip_suffix('L').unwrap_or(administrator).parse().ok()?),
        };
        Some(kind << 48 | u64::from(administrator) << 16 | u64::from(number.parse::<u16>().ok()?))
    };
    match parse() {
        Some(0) => Err("0:0 is the global table, which is used if there is no distinguisher".into()),
        Some(distinguisher) => Ok(distinguisher),
        None => Err(format!("{text:?} is not a route distinguisher, such as 64500:1, 192.0.2.1:1 or 4200000000:1")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_type_of_distinguisher_is_read() {
        assert_eq!(parse_distinguisher("64500:70000"), Ok(0x0000_fbf4_0001_1170));
        assert_eq!(parse_distinguisher("192.0.2.1:7"), Ok(0x0001_c000_0201_0007));
        assert_eq!(parse_distinguisher("4200000000:7"), Ok(0x0002_fa56_ea00_0007));
        assert_eq!(parse_distinguisher("64500L:7"), Ok(0x0002_0000_fbf4_0007));
        for wrong in ["", "1", "0:0", "a:1", "192.0.2.1:70000", "70000:70000", "1:2:3"] {
            assert!(parse_distinguisher(wrong).is_err(), "{wrong}");
        }
    }
}
