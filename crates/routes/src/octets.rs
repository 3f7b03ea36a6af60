//! Reads big-endian fields. Each read gives `None` past the end.

use std::net::IpAddr;

#[derive(Clone, Copy)]
pub(crate) struct OctetReader<'a>(pub &'a [u8]);

impl<'a> OctetReader<'a> {
    pub(crate) fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub(crate) fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A field after its length of one octet.
    pub(crate) fn short_field(&mut self) -> Option<&'a [u8]> {
        self.u8().and_then(|length| self.take(length.into()))
    }

    /// A field after its length of two octets.
    pub(crate) fn field(&mut self) -> Option<&'a [u8]> {
        self.u16().and_then(|length| self.take(length.into()))
    }

    pub(crate) fn address(&mut self, is_v6: bool) -> Option<IpAddr> {
        if is_v6 { self.array::<16>().map(IpAddr::from) } else { self.array::<4>().map(IpAddr::from) }
    }
}
