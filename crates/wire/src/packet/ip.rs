//! IPv4 and IPv6 headers.

use std::net::IpAddr;

use super::octets::{be_u16_at, octets_at};

/// IANA's protocol numbers.
pub mod ip_protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const DCCP: u8 = 33;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ESP: u8 = 50;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
    pub const UDP_LITE: u8 = 136;
}

/// Offsets and masks of the IPv4 header (RFC 791).
mod v4 {
    pub(super) const VERSION_AND_IHL: usize = 0;
    pub(super) const TYPE_OF_SERVICE: usize = 1;
    pub(super) const TOTAL_LENGTH: usize = 2;
    pub(super) const IDENTIFICATION: usize = 4;
    pub(super) const FLAGS_AND_OFFSET: usize = 6;
    pub(super) const TTL: usize = 8;
    pub(super) const PROTOCOL: usize = 9;
    pub(super) const SOURCE: usize = 12;
    pub(super) const DESTINATION: usize = 16;

    pub(super) const IHL_MASK: u8 = 0x0f;
    pub(super) const MORE_FRAGMENTS: u16 = 0x2000;
    pub(super) const OFFSET_MASK: u16 = 0x1fff;
}

/// Offsets and masks of the IPv6 header and its extension headers (RFC 8200).
mod v6 {
    pub(super) const VERSION_AND_CLASS: usize = 0;
    pub(super) const PAYLOAD_LENGTH: usize = 4;
    pub(super) const NEXT_HEADER: usize = 6;
    pub(super) const HOP_LIMIT: usize = 7;
    pub(super) const SOURCE: usize = 8;
    pub(super) const HEADER_LENGTH: usize = 40;

    pub(super) const EXTENSION_NEXT_HEADER: usize = 0;
    pub(super) const EXTENSION_LENGTH: usize = 1;

    pub(super) const FRAGMENT_OFFSET_AND_FLAGS: usize = 2;
    pub(super) const FRAGMENT_IDENTIFICATION: usize = 4;
    pub(super) const FRAGMENT_HEADER_LENGTH: usize = 8;
    pub(super) const MORE_FRAGMENTS: u16 = 1;
    /// The offset counts units of eight octets and lies three bits up, so the masked field is in octets.
    pub(super) const OFFSET_MASK: u16 = 0xfff8;
}

/// Whether `bytes` start with a whole IPv4 header whose checksum is right.
pub(super) fn has_ipv4_checksum(bytes: &[u8]) -> bool {
    let header = bytes.get(v4::VERSION_AND_IHL).and_then(|first| bytes.get(..usize::from(first & v4::IHL_MASK) * 4));
    header.is_some_and(|header| {
        let sum: u32 = header.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
        sum.is_multiple_of(0xffff)
    })
}

/// Why a frame yields no IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoPacket {
    /// The frame carries another protocol, such as ARP.
    OtherTraffic,
    /// The frame ends before the end of the IPv4 header with its options, or of the fixed IPv6 header.
    CutOff,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpFragment {
    pub id: u32,
    /// In octets.
    pub offset: usize,
    /// The "more fragments" flag.
    pub more: bool,
}

impl IpFragment {
    /// `None` if the fields describe a whole datagram.
    #[inline]
    fn new(id: u32, offset: usize, more: bool) -> Option<Self> {
        (more || offset > 0).then_some(Self { id, offset, more })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPacket<'a> {
    /// The source, and then the destination: 8 octets or 32.
    pub(crate) addresses: &'a [u8],
    /// What `payload` holds. IPv6 extension headers are skipped up to a fragment's data or an Authentication Header.
    pub protocol: u8,
    pub class_of_service: u8,
    pub ttl: u8,
    /// IPv4's Total Length, or IPv6's Payload Length plus the fixed header, even where the field is zero.
    pub stated_length: usize,
    /// The stated length, or the captured length where segmentation offload has left the field at zero.
    pub length: usize,
    pub fragment: Option<IpFragment>,
    /// As much of the payload as was captured, without the link's padding.
    pub payload: &'a [u8],
    /// Fewer than `length` octets were captured.
    pub cut_off: bool,
    /// The packet ends inside an extension header, which `protocol` then names, or its stated length is less than its
    /// IPv4 header.
    pub headers_cut_off: bool,
}

impl<'a> IpPacket<'a> {
    /// Parses bytes that start with an IP header of either version.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, NoPacket> {
        // The high four bits are the version. An IPv4 header has at least five words.
        match bytes.first().ok_or(NoPacket::CutOff)? {
            0x45..=0x4f => Self::parse_v4(bytes).ok_or(NoPacket::CutOff),
            0x60..=0x6f => Self::parse_v6(bytes).ok_or(NoPacket::CutOff),
            _ => Err(NoPacket::OtherTraffic),
        }
    }

    #[inline(always)]
    pub fn version(&self) -> u8 {
        if self.addresses.len() == 8 { 4 } else { 6 }
    }

    #[inline]
    pub fn source(&self) -> IpAddr {
        self.address(0)
    }

    #[inline]
    pub fn destination(&self) -> IpAddr {
        self.address(1)
    }

    #[inline]
    fn address(&self, index: usize) -> IpAddr {
        match self.version() {
            4 => self.addresses.as_chunks::<4>().0[index].into(),
            _ => self.addresses.as_chunks::<16>().0[index].into(),
        }
    }

    /// Whether this is a fragment other than the first, and so has no transport header.
    #[inline]
    pub fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| fragment.offset > 0)
    }

    /// Also skips Authentication Headers, and the extension headers in a first fragment's data.
    ///
    /// [`Self::parse`] leaves these in the payload, because fragment offsets count them.
    #[inline(always)]
    pub fn skip_to_upper_layer(&mut self) {
        while !self.is_later_fragment() && self.skip_inner_header() {
            // Only IPv6 has a chain of headers.
            if self.version() == 4 {
                break;
            }
        }
    }

    #[inline(always)]
    fn parse_v4(bytes: &'a [u8]) -> Option<Self> {
        let addresses = bytes.get(v4::SOURCE..v4::DESTINATION + 4)?;
        let header_length = usize::from(bytes[v4::VERSION_AND_IHL] & v4::IHL_MASK) * 4;
        let after_header = bytes.get(header_length..)?;
        let stated_length = usize::from(be_u16_at(bytes, v4::TOTAL_LENGTH)?);
        let length = if stated_length == 0 { bytes.len() } else { stated_length };
        let id = be_u16_at(bytes, v4::IDENTIFICATION)?.into();
        let flags = be_u16_at(bytes, v4::FLAGS_AND_OFFSET)?;
        Some(Self {
            addresses,
            protocol: bytes[v4::PROTOCOL],
            class_of_service: bytes[v4::TYPE_OF_SERVICE],
            ttl: bytes[v4::TTL],
            stated_length,
            length,
            fragment: IpFragment::new(id, usize::from(flags & v4::OFFSET_MASK) * 8, flags & v4::MORE_FRAGMENTS != 0),
            payload: bytes.get(header_length..length).unwrap_or(after_header),
            cut_off: bytes.len() < length,
            headers_cut_off: length < header_length,
        })
    }

    #[inline(always)]
    fn parse_v6(bytes: &'a [u8]) -> Option<Self> {
        let addresses = bytes.get(v6::SOURCE..v6::HEADER_LENGTH)?;
        let protocol = bytes[v6::NEXT_HEADER];
        let payload_length = usize::from(be_u16_at(bytes, v6::PAYLOAD_LENGTH)?);
        let stated_length = v6::HEADER_LENGTH + payload_length;
        let is_offloaded = payload_length == 0 && protocol != ip_protocol::NO_NEXT_HEADER;
        let length = if is_offloaded { bytes.len() } else { stated_length };
        let mut packet = Self {
            addresses,
            protocol,
            class_of_service: (be_u16_at(bytes, v6::VERSION_AND_CLASS)? >> 4) as u8,
            ttl: bytes[v6::HOP_LIMIT],
            stated_length,
            length,
            fragment: None,
            payload: &bytes[v6::HEADER_LENGTH..length.min(bytes.len())],
            cut_off: bytes.len() < length,
            headers_cut_off: false,
        };
        while packet.fragment.is_none() && packet.skip_extension_header() {}
        Some(packet)
    }

    /// Skips one Authentication Header or IPv6 extension header. Returns false if the payload starts with neither.
    #[inline(always)]
    fn skip_inner_header(&mut self) -> bool {
        if self.protocol != ip_protocol::AUTHENTICATION {
            return self.version() == 6 && self.skip_extension_header();
        }
        // RFC 4302 gives the length in words, less two. Zero is too short for the header's own fields.
        let words = self.payload.get(v6::EXTENSION_LENGTH).filter(|&&words| words > 0);
        self.skip_header(words.map(|&words| (usize::from(words) + 2) * 4))
    }

    /// Skips one IPv6 extension header. Returns false if the payload does not start with a whole one.
    #[inline(always)]
    fn skip_extension_header(&mut self) -> bool {
        match self.protocol {
            ip_protocol::HOP_BY_HOP | ip_protocol::ROUTING | ip_protocol::DESTINATION_OPTIONS => {
                // The length is in units of eight octets, not counting the first.
                let units = self.payload.get(v6::EXTENSION_LENGTH);
                self.skip_header(units.map(|&units| (usize::from(units) + 1) * 8))
            }
            ip_protocol::FRAGMENT => {
                if let Some(flags) = be_u16_at(self.payload, v6::FRAGMENT_OFFSET_AND_FLAGS)
                    && let Some(id) = octets_at(self.payload, v6::FRAGMENT_IDENTIFICATION).map(u32::from_be_bytes)
                {
                    let offset = usize::from(flags & v6::OFFSET_MASK);
                    self.fragment = IpFragment::new(id, offset, flags & v6::MORE_FRAGMENTS != 0);
                }
                self.skip_header(Some(v6::FRAGMENT_HEADER_LENGTH))
            }
            _ => false,
        }
    }

    /// Moves past a header that starts with a Next Header field. Returns false if the header is cut off.
    #[inline(always)]
    fn skip_header(&mut self, length: Option<usize>) -> bool {
        let Some((header, rest)) = length.and_then(|length| self.payload.split_at_checked(length)) else {
            self.headers_cut_off = true;
            return false;
        };
        self.protocol = header[v6::EXTENSION_NEXT_HEADER];
        self.payload = rest;
        true
    }
}
