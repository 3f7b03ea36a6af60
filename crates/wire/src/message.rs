//! Parses the headers of IPFIX, NetFlow and sFlow messages, and walks their sets.

use std::net::IpAddr;

use crate::sflow::SflowHeader;
use crate::{SflowSamples, Version, read_unsigned, set_id};

pub(crate) const IPFIX_HEADER: usize = 16;
pub(crate) const SET_HEADER: usize = 4;
const V9_HEADER: usize = 20;
const V5_HEADER: usize = 24;
const V1_HEADER: usize = 16;

/// The offsets of the fields in an IPFIX header (RFC 7011, section 3.1).
mod ipfix_at {
    pub(super) const LENGTH: usize = 2;
    pub(super) const EXPORT_SECONDS: usize = 4;
    pub(super) const SEQUENCE: usize = 8;
    pub(super) const DOMAIN: usize = 12;
}

/// The offsets of the fields in a NetFlow v9 header (RFC 3954, section 5.1).
mod v9_at {
    pub(super) const UPTIME: usize = 4;
    pub(super) const EXPORT_SECONDS: usize = 8;
    pub(super) const SEQUENCE: usize = 12;
    pub(super) const SOURCE_ID: usize = 16;
}

/// The offsets of the fields in a NetFlow v5 header. That of v1 ends before the sequence number, and that of v7
/// has nothing after it.
mod v5_at {
    pub(super) const RECORD_COUNT: usize = 2;
    pub(super) const UPTIME: usize = 4;
    pub(super) const EXPORT_SECONDS: usize = 8;
    pub(super) const EXPORT_NANOS: usize = 12;
    pub(super) const SEQUENCE: usize = 16;
    pub(super) const ENGINE_TYPE_AND_ID: usize = 20;
    pub(super) const SAMPLING: usize = 22;
}

/// The other two bits of v5's sampling field are the mode.
const V5_SAMPLING_INTERVAL_BITS: u16 = 0x3fff;

/// Why a message, or its tail, cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is shorter than a message header")]
    TooShort,
    #[error("its version is not IPFIX, sFlow v5, or NetFlow v1, v5, v7 or v9")]
    UnknownVersion,
    #[error("the length in its header does not fit the octets that came")]
    BadLength,
    #[error("the length of a set does not fit the message")]
    BadSet,
    #[error("its sFlow header is cut off, or has an unknown kind of address")]
    BadSflowHeader,
    #[error("an sFlow sample does not fit the datagram, or a record does not fit its sample")]
    BadSample,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: Version,
    /// The observation domain. In v9 it is the source id, in v5 the engine type and id, and in sFlow the
    /// sub-agent.
    pub domain: u32,
    pub sequence: u32,
    /// The time in Unix milliseconds. It is zero in sFlow, which has none.
    pub export_time: u64,
    /// The device's uptime in milliseconds, in NetFlow.
    pub uptime: Option<u32>,
    /// The N of "1 in N" in a v5 header, and 0 in the other versions.
    pub sampling: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub header: Header,
    body: &'a [u8],
    length: usize,
    sflow: Option<SflowHeader>,
}

impl<'a> Message<'a> {
    /// Reads the message at the start of `bytes`.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let version = read_unsigned(bytes.get(..size_of::<u16>()).ok_or(Malformed::TooShort)?) as u16;
        let version = Version::from_number(version).ok_or(Malformed::UnknownVersion)?;
        let size = match version {
            Version::Sflow => return Self::parse_sflow(bytes),
            Version::Ipfix => IPFIX_HEADER,
            Version::V9 => V9_HEADER,
            Version::V5 | Version::V7 => V5_HEADER,
            Version::V1 => V1_HEADER,
        };
        let head = bytes.get(..size).ok_or(Malformed::TooShort)?;
        let u16_at = |at: usize| read_unsigned(&head[at..at + 2]) as u16;
        let u32_at = |at: usize| read_unsigned(&head[at..at + 4]) as u32;
        let seconds_as_millis = |at: usize| u64::from(u32_at(at)) * 1000;
        let (header, length) = match version {
            Version::Sflow => unreachable!("it was parsed above"),
            Version::Ipfix => {
                let header = Header {
                    version,
                    domain: u32_at(ipfix_at::DOMAIN),
                    sequence: u32_at(ipfix_at::SEQUENCE),
                    export_time: seconds_as_millis(ipfix_at::EXPORT_SECONDS),
                    uptime: None,
                    sampling: 0,
                };
                (header, usize::from(u16_at(ipfix_at::LENGTH)))
            }
            Version::V9 => {
                let header = Header {
                    version,
                    domain: u32_at(v9_at::SOURCE_ID),
                    sequence: u32_at(v9_at::SEQUENCE),
                    export_time: seconds_as_millis(v9_at::EXPORT_SECONDS),
                    uptime: Some(u32_at(v9_at::UPTIME)),
                    sampling: 0,
                };
                // Devices get v9's record count wrong, so the datagram alone gives the length.
                (header, bytes.len())
            }
            Version::V1 | Version::V5 | Version::V7 => {
                let of_v5 = |at: usize| if version == Version::V5 { u16_at(at) } else { 0 };
                let record = version.fixed_record_length().expect("these versions have no templates");
                let further_millis = u64::from(u32_at(v5_at::EXPORT_NANOS) / 1_000_000);
                let header = Header {
                    version,
                    domain: of_v5(v5_at::ENGINE_TYPE_AND_ID).into(),
                    sequence: if version == Version::V1 { 0 } else { u32_at(v5_at::SEQUENCE) },
                    export_time: seconds_as_millis(v5_at::EXPORT_SECONDS) + further_millis,
                    uptime: Some(u32_at(v5_at::UPTIME)),
                    sampling: of_v5(v5_at::SAMPLING) & V5_SAMPLING_INTERVAL_BITS,
                };
                (header, size + record * usize::from(u16_at(v5_at::RECORD_COUNT)))
            }
        };
        let body = bytes.get(size..length).ok_or(Malformed::BadLength)?;
        Ok(Self { header, body, length, sflow: None })
    }

    #[inline(always)]
    fn parse_sflow(bytes: &'a [u8]) -> Result<Self, Malformed> {
        if !Self::is_sflow(bytes) {
            return Err(Malformed::UnknownVersion);
        }
        let (sflow, domain, sequence) = SflowHeader::parse(bytes).ok_or(Malformed::BadSflowHeader)?;
        let header = Header { version: Version::Sflow, domain, sequence, export_time: 0, uptime: None, sampling: 0 };
        Ok(Self { header, body: bytes, length: bytes.len(), sflow: Some(sflow) })
    }

    /// Whether these octets begin with the version of sFlow v5.
    #[inline(always)]
    pub fn is_sflow(bytes: &[u8]) -> bool {
        bytes.starts_with(&SflowHeader::VERSION)
    }

    /// The address that an sFlow agent gives as its own.
    #[inline(always)]
    pub fn agent(&self) -> Option<IpAddr> {
        self.sflow?.agent(self.body)
    }

    /// This is `None` unless the message is sFlow, which has no sets.
    #[inline(always)]
    pub fn samples(&self) -> Option<SflowSamples<'a>> {
        self.sflow?.samples(self.body)
    }

    /// Where the header has its sequence number, which NetFlow v1 lacks.
    pub fn sequence_offset(&self) -> Option<usize> {
        match self.header.version {
            Version::V1 => None,
            Version::V5 | Version::V7 => Some(v5_at::SEQUENCE),
            Version::V9 => Some(v9_at::SEQUENCE),
            Version::Ipfix => Some(ipfix_at::SEQUENCE),
            Version::Sflow => Some(self.sflow?.sequence_offset()),
        }
    }

    /// How many octets of the input the message takes.
    pub fn length(&self) -> usize {
        self.length
    }

    /// A message without templates shows as one data set with id 0, to be read by [`crate::Template::fixed`].
    #[inline]
    pub fn sets(&self) -> Sets<'a> {
        let version = self.header.version;
        Sets { version, rest: if version == Version::Sflow { &[] } else { self.body } }
    }
}

/// Returns the length of the IPFIX message that starts a byte stream, or `None` until four octets have come.
#[inline]
pub fn ipfix_message_length(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some((version, length)) = id_and_length(bytes) else { return Ok(None) };
    if version != Version::Ipfix as u16 {
        return Err(Malformed::UnknownVersion);
    }
    if length < IPFIX_HEADER { Err(Malformed::BadLength) } else { Ok(Some(length)) }
}

/// Reads the two numbers that start a set. An IPFIX message starts likewise, with its version in place of an id.
#[inline(always)]
fn id_and_length(bytes: &[u8]) -> Option<(u16, usize)> {
    let &[id_high, id_low, length_high, length_low] = bytes.first_chunk()?;
    Some((u16::from_be_bytes([id_high, id_low]), u16::from_be_bytes([length_high, length_low]).into()))
}

/// If `bytes` are several datagrams of one exporter end to end, returns the first datagram and the rest.
pub fn split_joined_messages(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let first = Message::parse(bytes).ok()?;
    let version = first.header.version;
    let mut end = first.length;
    if version == Version::V9 {
        // A v9 header has no length. The next header's version stands where a set's id would, and no set has that id.
        end = V9_HEADER;
        while let Some((id, length @ SET_HEADER..)) = id_and_length(&bytes[end..])
            && id != version as u16
        {
            end = bytes.len().min(end + length);
        }
    }
    let mut leading_zeros = 1;
    if let Some(samples) = first.samples() {
        (end, leading_zeros) = (bytes.len() - samples.rest().len(), SflowHeader::VERSION.len() - 1);
    }
    // Zeros may pad a datagram. The last of them are not padding but begin the next header's version.
    let padding = bytes[end..].iter().position(|&octet| octet != 0)?.checked_sub(leading_zeros)?;
    let (first, rest) = bytes.split_at(end + padding);
    Message::parse(rest).is_ok_and(|next| next.header.version == version).then_some((first, rest))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetKind {
    Templates,
    OptionsTemplates,
    Data { template: u16 },
    Reserved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Set<'a> {
    pub kind: SetKind,
    pub body: &'a [u8],
}

/// The sets of a message. The iterator ends after the first error.
pub struct Sets<'a> {
    version: Version,
    rest: &'a [u8],
}

impl<'a> Iterator for Sets<'a> {
    type Item = Result<Set<'a>, Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let rest = std::mem::take(&mut self.rest);
        let (id, length) = id_and_length(rest)?;
        if self.version.fixed_record_length().is_some() {
            return Some(Ok(Set { kind: SetKind::Data { template: 0 }, body: rest }));
        }
        let Some(body) = rest.get(SET_HEADER..length) else {
            // Some devices fill the datagram with zeros after the last set.
            return rest.iter().any(|&byte| byte != 0).then_some(Err(Malformed::BadSet));
        };
        self.rest = &rest[length..];
        let kind = match (self.version, id) {
            (_, template @ set_id::FIRST_DATA..) => SetKind::Data { template },
            (Version::Ipfix, set_id::TEMPLATES) | (Version::V9, set_id::V9_TEMPLATES) => SetKind::Templates,
            (Version::Ipfix, set_id::OPTIONS_TEMPLATES) | (Version::V9, set_id::V9_OPTIONS_TEMPLATES) => {
                SetKind::OptionsTemplates
            }
            _ => SetKind::Reserved,
        };
        Some(Ok(Set { kind, body }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ipfix(body: &[u8]) -> Vec<u8> {
        [&[0, 10, 0, 16 + body.len() as u8, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 4], body].concat()
    }

    #[test]
    fn zeros_after_the_last_set_are_padding() {
        let bytes = ipfix(&[1, 0, 0, 5, 9, 0, 0, 0, 0, 0, 0]);
        let message = Message::parse(&bytes).unwrap();
        assert_eq!((message.header.export_time, message.header.sequence, message.header.domain), (2000, 3, 4));
        let sets: Vec<_> = message.sets().collect();
        assert_eq!(sets, [Ok(Set { kind: SetKind::Data { template: 256 }, body: &[9] })]);
    }

    #[test]
    fn joined_datagrams_of_each_version_are_split_and_a_single_one_is_not() {
        let set = [1, 0, 0, 6, 9, 9];
        let v9 = [&[0, 9, 0, 1], &[7; 16][..], &set, &set].concat();
        let v5 = [&[0, 5, 0, 1], &[7; 20 + 48][..]].concat();
        let sflow = [5u32, 1, 7, 7, 7, 7, 1, 2, 4, 0].map(u32::to_be_bytes).concat();
        for message in [ipfix(&set), v9, v5, sflow] {
            for padding in [0, 4, 8] {
                let datagram = [message.clone(), vec![0; padding]].concat();
                assert_eq!(split_joined_messages(&datagram), None);
                assert_eq!(split_joined_messages(&[&datagram[..], b"junk"].concat()), None);
                assert_eq!(split_joined_messages(&datagram.repeat(3)), Some((&datagram[..], &datagram.repeat(2)[..])));
            }
        }
    }

    #[test]
    fn each_fault_has_its_cause() {
        assert_eq!(Message::parse(&[0, 10, 0]).unwrap_err(), Malformed::TooShort);
        assert_eq!(Message::parse(&[0, 8, 0]).unwrap_err(), Malformed::UnknownVersion);
        assert_eq!(Message::parse(&ipfix(&[0; 4])[..18]).unwrap_err(), Malformed::BadLength);
        let overlong = ipfix(&[1, 0, 0, 99, 1]);
        assert_eq!(Message::parse(&overlong).unwrap().sets().collect::<Vec<_>>(), [Err(Malformed::BadSet)]);
    }
}
