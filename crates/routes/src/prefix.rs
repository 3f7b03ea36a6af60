//! Prefixes of both IP versions, in the form in which the tries take them.

use std::ops::RangeInclusive;

use crate::octets::OctetReader;

/// As a number, this is the index into whatever is kept for each version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum IpFamily {
    V4,
    V6,
}

impl IpFamily {
    pub(crate) const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub(crate) fn from_afi(afi: u16) -> Option<Self> {
        Self::BOTH.into_iter().find(|&family| family as u16 + 1 == afi)
    }

    pub(crate) fn bits(self) -> u8 {
        [32, 128][self as usize]
    }
}

/// Prefixes sort by address, and an outer one before those within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RoutePrefix {
    /// An IPv4 address is aligned to the top.
    pub first: u128,
    pub length: u8,
}

impl RoutePrefix {
    pub(crate) const ALL: Self = Self { first: 0, length: 0 };

    pub(crate) fn new(address: u128, length: u8) -> Self {
        Self { first: address & !u128::MAX.unbounded_shr(length.into()), length }
    }

    /// Reads as many octets as `length` needs. Gives `None` if the family has no prefix so long.
    pub(crate) fn read(reader: &mut OctetReader<'_>, length: u8, family: IpFamily) -> Option<Self> {
        let octets = reader.take(length.div_ceil(8).into()).filter(|_| length <= family.bits())?;
        let mut address = [0; 16];
        address[..octets.len()].copy_from_slice(octets);
        Some(Self::new(u128::from_be_bytes(address), length))
    }

    pub(crate) fn last(self) -> u128 {
        self.first | u128::MAX.unbounded_shr(self.length.into())
    }

    pub(crate) fn keys(self) -> RangeInclusive<u128> {
        self.first..=self.last()
    }
}
