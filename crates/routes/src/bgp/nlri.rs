//! Lists of prefixes: plain (RFC 4271), with path identifiers (RFC 7911), labels (RFC 8277) or in a VPN (RFC 4364).

use crate::octets::OctetReader;
use crate::prefix::{IpFamily, RoutePrefix};

/// The SAFIs whose routes forward unicast packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum SubsequentFamily {
    Unicast = 1,
    Labelled = 4,
    Vpn = 128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AddressFamily {
    pub ip: IpFamily,
    pub subsequent: SubsequentFamily,
}

impl AddressFamily {
    pub(crate) const IPV4_UNICAST: Self = Self { ip: IpFamily::V4, subsequent: SubsequentFamily::Unicast };

    pub(crate) fn new(afi: u16, safi: u8) -> Option<Self> {
        let known = [SubsequentFamily::Unicast, SubsequentFamily::Labelled, SubsequentFamily::Vpn];
        Some(Self { ip: IpFamily::from_afi(afi)?, subsequent: known.into_iter().find(|&known| known as u8 == safi)? })
    }

    /// Its bit in a set of families.
    pub(crate) fn bit(self) -> u8 {
        let subsequent = match self.subsequent {
            SubsequentFamily::Unicast => 1,
            SubsequentFamily::Labelled => 4,
            SubsequentFamily::Vpn => 16,
        };
        subsequent << self.ip as u8
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Nlri {
    pub prefix: RoutePrefix,
    pub path_id: u32,
    /// This is zero outside a VPN.
    pub distinguisher: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct NlriEncoding {
    pub family: AddressFamily,
    pub has_path_ids: bool,
    pub is_withdrawal: bool,
}

/// Replaces `list`, and returns whether the octets were well formed.
pub(crate) fn read_nlri(octets: &[u8], encoding: NlriEncoding, list: &mut Vec<Nlri>) -> bool {
    let mut reader = OctetReader(octets);
    list.clear();
    while !reader.0.is_empty() {
        let Some(nlri) = read_one(&mut reader, encoding) else { return false };
        list.push(nlri);
    }
    true
}

fn read_one(reader: &mut OctetReader<'_>, encoding: NlriEncoding) -> Option<Nlri> {
    let path_id = if encoding.has_path_ids { reader.u32()? } else { 0 };
    let mut length = reader.u8()?;
    let mut has_label = encoding.family.subsequent != SubsequentFamily::Unicast;
    while has_label {
        length = length.checked_sub(24)?;
        let label = reader.array::<3>()?;
        // A withdrawal repeats the labels, or has one of two placeholders that lack the bottom-of-stack bit.
        has_label = label[2] & 1 == 0 && !(encoding.is_withdrawal && matches!(label, [0x80 | 0, 0, 0]));
    }
    let mut distinguisher = 0;
    if encoding.family.subsequent == SubsequentFamily::Vpn {
        length = length.checked_sub(64)?;
        distinguisher = reader.u64()?;
    }
    Some(Nlri { prefix: RoutePrefix::read(reader, length, encoding.family.ip)?, path_id, distinguisher })
}
