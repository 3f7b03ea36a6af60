//! What a row has in place of a name that has not come yet. Checkpoints store it, so its form cannot change.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flowfold_wire::read_unsigned;

use super::key::{NameKey, NameKind};
use crate::decode::origin::ExporterId;

/// No valid UTF-8 has this octet.
const MARK: u8 = 0xff;
const STREAM: u8 = 0;
const V4: u8 = 4;
const V6: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NameReference {
    pub(crate) exporter: ExporterId,
    pub(crate) key: NameKey,
}

impl NameReference {
    /// The configuration requires that `limits.text_length` is at least this.
    const OCTETS: usize = 47;

    pub(crate) fn placeholder(&self) -> [u8; Self::OCTETS] {
        let (form, exporter) = match self.exporter {
            ExporterId::Stream(id) => (STREAM, id.into()),
            ExporterId::Address(IpAddr::V4(address)) => (V4, address.to_bits().into()),
            ExporterId::Address(IpAddr::V6(address)) => (V6, address.to_bits()),
        };
        let NameKey { kind, number, original, domain } = self.key;
        let mut octets = [0; _];
        octets[..3].copy_from_slice(&[MARK, kind as u8, form]);
        octets[3..19].copy_from_slice(&exporter.to_be_bytes());
        octets[19..23].copy_from_slice(&domain.to_be_bytes());
        octets[23..].copy_from_slice([original[0], original[1], number].map(u64::to_be_bytes).as_flattened());
        octets
    }

    /// Returns `None` for any other text. A placeholder has lost the zeros at its end, as all text does.
    pub(crate) fn from_placeholder(text: &[u8]) -> Option<Self> {
        if text.first() != Some(&MARK) {
            return None;
        }
        let mut octets = [0; Self::OCTETS];
        octets.get_mut(..text.len())?.copy_from_slice(text);
        let word = |at: usize| read_unsigned(&octets[at..at + 8]);
        let exporter = match octets[2] {
            STREAM => ExporterId::Stream(word(11)),
            V4 => ExporterId::Address(Ipv4Addr::from_bits(word(11) as u32).into()),
            V6 => ExporterId::Address(Ipv6Addr::from_bits(u128::from(word(3)) << 64 | u128::from(word(11))).into()),
            _ => return None,
        };
        let kind = *NameKind::ALL.get(usize::from(octets[1]))?;
        let domain = read_unsigned(&octets[19..23]) as u32;
        Some(Self { exporter, key: NameKey { kind, number: word(39), original: [word(23), word(31)], domain } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_keeps_its_form_and_comes_back_without_its_zeros() {
        let key = NameKey { kind: NameKind::Vrf, number: 0x700, original: [1, 2], domain: 9 };
        let of = |exporter| NameReference { exporter, key };
        let v4 = of(ExporterId::Address([192, 0, 2, 1].into()));
        let hex: String = v4.placeholder().iter().map(|octet| format!("{octet:02x}")).collect();
        let exporter = "ff0204000000000000000000000000c000020100000009";
        assert_eq!(hex, format!("{exporter}000000000000000100000000000000020000000000000700"));
        for reference in [v4, of(ExporterId::Stream(3)), of(ExporterId::Address("2001:db8::1".parse().unwrap()))] {
            assert_eq!(NameReference::from_placeholder(&reference.placeholder()[..46]), Some(reference));
        }
        assert_eq!(NameReference::from_placeholder(&[MARK; 48]), None);
    }
}
