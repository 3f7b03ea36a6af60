//! Reads a field's octets as a value of its data type.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::DataType;

/// Seconds from the NTP epoch (1900) to the Unix epoch.
const NTP_TO_UNIX: u64 = 2_208_988_800;
/// An NTP timestamp has seconds in its upper half, and a binary fraction of a second in its lower half.
const NTP_FRACTION_BITS: u64 = 0xffff_ffff;

#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    /// A zero-length field.
    Absent,
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Boolean(bool),
    Address(IpAddr),
    Mac([u8; 6]),
    /// A string without its trailing NULs. Invalid UTF-8 is replaced.
    Text(Cow<'a, str>),
    /// A time since the Unix epoch. `digits` is how many decimals of a second the type carries.
    Time {
        seconds: i64,
        nanos: u32,
        digits: u8,
    },
    /// An octet array, or a field of any type with a length that the type does not allow.
    Octets(&'a [u8]),
}

impl<'a> Value<'a> {
    pub fn read(data_type: DataType, bytes: &'a [u8]) -> Self {
        if bytes.is_empty() {
            return Self::Absent;
        }
        if !data_type.accepts(bytes.len()) {
            return Self::Octets(bytes);
        }
        let number = read_unsigned(bytes);
        match data_type {
            _ if data_type.is_unsigned() => Self::Unsigned(number),
            _ if data_type.is_signed() => {
                let unused = 64 - 8 * bytes.len();
                Self::Signed((number << unused) as i64 >> unused)
            }
            _ if data_type.is_float() && bytes.len() == 4 => Self::Float(f32::from_bits(number as u32).into()),
            _ if data_type.is_float() => Self::Float(f64::from_bits(number)),
            DataType::Boolean => Self::Boolean(number == 1),
            DataType::Ipv4Address => Self::Address(IpAddr::V4((number as u32).into())),
            DataType::Ipv6Address => {
                Self::Address(<[u8; 16]>::try_from(bytes).expect("the length was accepted").into())
            }
            DataType::MacAddress => Self::Mac(bytes.try_into().expect("the length was accepted")),
            DataType::String => {
                let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
                Self::Text(String::from_utf8_lossy(&bytes[..end]))
            }
            DataType::DateTimeSeconds => Self::Time { seconds: number as i64, nanos: 0, digits: 0 },
            DataType::DateTimeMilliseconds => {
                Self::Time { seconds: (number / 1000) as i64, nanos: (number % 1000) as u32 * 1_000_000, digits: 3 }
            }
            DataType::DateTimeMicroseconds => {
                let micros = ntp_to_unix(number, 1_000_000);
                Self::Time {
                    seconds: (micros / 1_000_000) as i64,
                    nanos: (micros % 1_000_000) as u32 * 1000,
                    digits: 6,
                }
            }
            DataType::DateTimeNanoseconds => {
                let nanos = ntp_to_unix(number, 1_000_000_000);
                Self::Time { seconds: (nanos / 1_000_000_000) as i64, nanos: (nanos % 1_000_000_000) as u32, digits: 9 }
            }
            _ => Self::Octets(bytes),
        }
    }
}

/// Reads a big-endian integer. Of more than eight octets, only the last eight count.
#[inline]
pub fn read_unsigned(bytes: &[u8]) -> u64 {
    match *bytes {
        [a] => a.into(),
        [a, b] => u16::from_be_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_be_bytes([a, b, c, d]).into(),
        [.., a, b, c, d, e, f, g, h] => u64::from_be_bytes([a, b, c, d, e, f, g, h]),
        _ => bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

/// NTP seconds wrap in 2036; a value before 1970 is taken to lie after that. Zero means "not set".
#[inline]
fn ntp_seconds(timestamp: u64) -> u64 {
    if timestamp == 0 { 0 } else { (timestamp >> 32).wrapping_sub(NTP_TO_UNIX) & 0xffff_ffff }
}

/// Converts an NTP timestamp to the nearest Unix time in these units. A binary fraction cannot hold a decimal one, and
/// exporters round it down (RFC 7011, 6.1.9).
#[inline]
pub fn ntp_to_unix(timestamp: u64, units_in_a_second: u64) -> u64 {
    ntp_seconds(timestamp) * units_in_a_second
        + (((timestamp & NTP_FRACTION_BITS) * units_in_a_second + (1 << 31)) >> 32)
}

/// Reads 4 or 16 octets. An IPv4 address that is mapped into IPv6 gives the IPv4 address.
#[inline(always)]
pub fn read_address(octets: &[u8]) -> Option<std::net::IpAddr> {
    let v6 = |_| <[u8; 16]>::try_from(octets).map(|octets| std::net::IpAddr::from(octets).to_canonical());
    <[u8; 4]>::try_from(octets).map(Into::into).or_else(v6).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reduced_sizes_keep_their_value() {
        assert_eq!(Value::read(DataType::Unsigned64, &[1, 0, 0]), Value::Unsigned(65536));
        assert_eq!(Value::read(DataType::Signed32, &[0xff, 0xfe]), Value::Signed(-2));
        assert_eq!(Value::read(DataType::Float64, &0.5f32.to_be_bytes()), Value::Float(0.5));
    }

    #[test]
    fn a_length_that_the_type_forbids_gives_octets() {
        assert_eq!(Value::read(DataType::Ipv4Address, &[1, 2]), Value::Octets(&[1, 2]));
        assert_eq!(Value::read(DataType::Ipv4Address, &[]), Value::Absent);
    }

    #[test]
    fn a_fraction_that_was_rounded_down_gives_its_microsecond() {
        for micros in [1, 123_000, 999_999] {
            let timestamp = NTP_TO_UNIX << 32 | ((micros << 32) / 1_000_000) & !0x7ff;
            let expected = Value::Time { seconds: 0, nanos: micros as u32 * 1000, digits: 6 };
            assert_eq!(Value::read(DataType::DateTimeMicroseconds, &timestamp.to_be_bytes()), expected);
        }
    }

    #[test]
    fn ntp_times_survive_2036() {
        assert_eq!(ntp_to_unix((NTP_TO_UNIX + 10) << 32 | 1 << 31, 1000), 10_500);
        assert_eq!(ntp_to_unix(5 << 32, 1000), ((1 << 32) + 5 - NTP_TO_UNIX) * 1000);
    }
}
