//! What a name is the name of, and how that is read from a record.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flowfold_config::AnnouncedName;
use flowfold_wire::{ie, read_unsigned};

use crate::decode::announce::EXPORTER_ADDRESSES;
use crate::decode::template::CompiledTemplate;

/// An application's number has its classification engine in the top octet, and its selector beneath (RFC 6759, 4).
const ENGINE_SHIFT: u32 = 56;
/// This engine's selector begins with an enterprise number of four octets.
const ENTERPRISE_ENGINE: u8 = 20;

/// Stored names and checkpoints have these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum NameKind {
    Interface = 0,
    InterfaceDescription = 1,
    Vrf = 2,
    Application = 3,
}

impl NameKind {
    pub(crate) const ALL: [Self; 4] = [Self::Interface, Self::InterfaceDescription, Self::Vrf, Self::Application];

    pub(crate) fn of(name: AnnouncedName) -> Self {
        use AnnouncedName::*;
        match name {
            IngressInterface | EgressInterface => Self::Interface,
            IngressInterfaceDescription | EgressInterfaceDescription => Self::InterfaceDescription,
            IngressVrf | EgressVrf => Self::Vrf,
            Application => Self::Application,
        }
    }

    /// The number in a field, whatever its width. Returns `None` if the field is empty or the number is too large.
    #[inline]
    pub(crate) fn number(self, bytes: &[u8]) -> Option<u64> {
        let (&engine, selector) = bytes.split_first()?;
        if self != Self::Application {
            return number_within(bytes, u64::BITS);
        }
        let selector = match selector.split_at_checked(4) {
            Some((enterprise, selector)) if engine == ENTERPRISE_ENGINE => {
                number_within(enterprise, ENGINE_SHIFT - 32)? << 32 | number_within(selector, 32)?
            }
            _ => number_within(selector, ENGINE_SHIFT)?,
        };
        Some(u64::from(engine) << ENGINE_SHIFT | selector)
    }

    /// What stands in for a name that never came.
    pub(crate) fn number_as_text(self, number: u64) -> String {
        let (engine, selector) = ((number >> ENGINE_SHIFT) as u8, number & !(u64::MAX << ENGINE_SHIFT));
        match (self, engine) {
            (Self::Application, ENTERPRISE_ENGINE) => format!("{engine}:{}:{}", selector >> 32, selector as u32),
            (Self::Application, _) => format!("{engine}:{selector}"),
            _ => number.to_string(),
        }
    }
}

#[inline]
fn number_within(bytes: &[u8], bits: u32) -> Option<u64> {
    let (beyond_a_word, word) = bytes.split_at(bytes.len().saturating_sub(8));
    let number = read_unsigned(word);
    (beyond_a_word.iter().all(|&octet| octet == 0) && number.unbounded_shr(bits) == 0).then_some(number)
}

/// What one name of an exporter is for. The keys of one number sort next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct NameKey {
    pub(crate) kind: NameKind,
    pub(crate) number: u64,
    /// The bits of the router's IPv6 or IPv4-mapped address, if the exporter speaks for another, and otherwise zeros.
    pub(crate) original: [u64; 2],
    pub(crate) domain: u32,
}

/// The fields in which a record names another exporter or domain than its message does.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NameScopeFields {
    exporters: Vec<usize>,
    original_domain: Option<usize>,
    domain: Option<usize>,
}

impl NameScopeFields {
    pub(crate) fn of(template: &CompiledTemplate) -> Self {
        Self {
            exporters: EXPORTER_ADDRESSES.iter().filter_map(|&element| template.find(element)).collect(),
            original_domain: template.find_number(ie::originalObservationDomainId),
            domain: template.find_number(ie::observationDomainId),
        }
    }

    /// `field` gives the fields of a record, which came from `sender` in a message of this `domain`.
    #[inline(always)]
    pub(crate) fn key<'a>(
        &self,
        (kind, number): (NameKind, u64),
        (sender, domain): (Option<IpAddr>, u32),
        field: impl Fn(usize) -> &'a [u8],
    ) -> NameKey {
        let mut addresses = self.exporters.iter().filter_map(|&at| address_in(field(at)));
        let original = addresses.find(|address| !address.is_unspecified()).filter(|&address| Some(address) != sender);
        let original = original.map_or(0, |address| as_v6(address).to_bits());
        let stated = |at: Option<usize>| at.map(|at| read_unsigned(field(at)) as u32);
        let stated = stated(self.original_domain).or(stated(self.domain).filter(|&domain| domain != 0));
        NameKey { kind, number, original: [(original >> 64) as u64, original as u64], domain: stated.unwrap_or(domain) }
    }
}

fn address_in(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(|octets| Ipv4Addr::from(octets).into());
    v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

fn as_v6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => v6,
    }
}

/// A field as valid UTF-8, without its padding. Some devices leave the rest of an old buffer behind the first zero.
pub(crate) fn name_text(bytes: &[u8]) -> Cow<'_, str> {
    let end = bytes.iter().position(|&octet| octet == 0).unwrap_or(bytes.len());
    String::from_utf8_lossy(bytes[..end].trim_ascii_end())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_application_is_its_engine_and_selector_at_any_width() {
        let text = |bytes: &[u8]| NameKind::Application.number(bytes).map(|n| NameKind::Application.number_as_text(n));
        for bytes in [&[3, 80][..], &[3, 0, 0, 80], &[3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 80]] {
            assert_eq!(text(bytes).as_deref(), Some("3:80"));
        }
        for bytes in [&[20, 0, 0, 0x30, 0x44, 7][..], &[20, 0, 0, 0x30, 0x44, 0, 0, 0, 7]] {
            assert_eq!(text(bytes).as_deref(), Some("20:12356:7"));
        }
        assert_eq!([text(&[]), text(&[3, 1, 0, 0, 0, 0, 0, 0, 0])], [None, None]);
    }
}
