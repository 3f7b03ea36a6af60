//! Turns a route's path attributes into the words that flowfold keeps.

use std::net::IpAddr;

use bgpkit_parser::bgp::attributes::parse_attributes;
use bgpkit_parser::models::{AsPath, AsPathSegment, AsnLength, AttributeValue, Community};
use bytes::Bytes;

use crate::octets::OctetReader;
use crate::path::PathParts;

const MP_REACH_NLRI: u8 = 14;
const MP_UNREACH_NLRI: u8 = 15;
const AS4_PATH: u8 = 17;
const DECODED: [(u8, &str); 8] = [
    (1, "ORIGIN"),
    (2, "AS_PATH"),
    (3, "NEXT_HOP"),
    (4, "MULTI_EXIT_DISC"),
    (5, "LOCAL_PREF"),
    (8, "COMMUNITIES"),
    (AS4_PATH, "AS4_PATH"),
    (32, "LARGE_COMMUNITY"),
];
const DEFAULT_LOCAL_PREF: u32 = 100;

/// The values of the attributes that carry the prefixes of other families than IPv4 unicast.
#[derive(Default)]
pub(crate) struct MultiprotocolValues<'a> {
    pub reach: Option<&'a [u8]>,
    pub unreach: Option<&'a [u8]>,
}

#[derive(Default)]
pub(crate) struct AttributeDecoder {
    /// The attributes of the last [`Self::split`] that are to be decoded.
    selected: Vec<u8>,
    pub parts: PathParts,
    /// The NEXT_HOP attribute.
    pub next_hop: Option<IpAddr>,
}

impl AttributeDecoder {
    /// Finds the attributes. Of two with one type the first counts, as RFC 7606 has it.
    pub(crate) fn split<'a>(&mut self, attributes: &'a [u8]) -> Result<MultiprotocolValues<'a>, String> {
        const EXTENDED_LENGTH: u8 = 0x10;
        let (mut reader, mut values, mut seen) = (OctetReader(attributes), MultiprotocolValues::default(), 0u64);
        self.selected.clear();
        while let start @ [_, ..] = reader.0 {
            let [flags, code] = reader.array().ok_or("a path attribute is cut short")?;
            let value = if flags & EXTENDED_LENGTH == 0 { reader.short_field() } else { reader.field() };
            let value = value.ok_or_else(|| format!("path attribute {code} is longer than its message"))?;
            let bit = 1u64.unbounded_shl(code.into());
            match code {
                MP_REACH_NLRI | MP_UNREACH_NLRI if seen & bit != 0 => {
                    return Err(format!("path attribute {code} comes twice"));
                }
                MP_REACH_NLRI => values.reach = Some(value),
                MP_UNREACH_NLRI => values.unreach = Some(value),
                _ if seen & bit == 0 && DECODED.iter().any(|known| known.0 == code) => {
                    self.selected.extend_from_slice(&start[..start.len() - reader.0.len()]);
                }
                _ => {}
            }
            seen |= bit;
        }
        Ok(values)
    }

    /// Decodes what [`Self::split`] has found.
    pub(crate) fn decode(&mut self, as_length: AsnLength) -> Result<(), String> {
        let attributes = parse_attributes(Bytes::copy_from_slice(&self.selected), &as_length, false, None, None, None)
            .map_err(|error| format!("the path attributes are malformed: {error}"))?;
        let parts = &mut self.parts;
        (parts.local_pref, parts.origin, parts.med, self.next_hop) = (DEFAULT_LOCAL_PREF, 0, 0, None);
        [&mut parts.segments, &mut parts.communities, &mut parts.large_communities].into_iter().for_each(Vec::clear);
        let (mut path, mut wide_path) = (None, None);
        for value in &attributes {
            match value {
                AttributeValue::Origin(origin) => parts.origin = *origin as u8,
                AttributeValue::AsPath(value) => path = Some(value),
                AttributeValue::As4Path(value) if as_length == AsnLength::Bits16 => wide_path = Some(value),
                AttributeValue::NextHop(address) => self.next_hop = Some(*address),
                AttributeValue::MultiExitDiscriminator(med) => parts.med = *med,
                AttributeValue::LocalPreference(preference) => parts.local_pref = *preference,
                AttributeValue::Communities(all) => parts.communities.extend(all.iter().map(community_bits)),
                AttributeValue::LargeCommunities(all) => parts
                    .large_communities
                    .extend(all.iter().flat_map(|one| [one.global_admin, one.local_data[0], one.local_data[1]])),
                // RFC 6793 has a malformed AS4_PATH discarded.
                AttributeValue::Raw(raw) if raw.code != AS4_PATH => {
                    let name = DECODED.iter().find(|known| known.0 == raw.code).map_or("path", |known| known.1);
                    return Err(format!("the {name} attribute is malformed"));
                }
                _ => {}
            }
        }
        let merged = path.zip(wide_path).map(|(path, wide)| AsPath::merge_aspath_as4path(path, wide));
        for segment in merged.as_ref().or(path).into_iter().flat_map(|path| &path.segments) {
            if let AsPathSegment::AsSequence(numbers) | AsPathSegment::AsSet(numbers) = segment {
                parts.add_segment(matches!(segment, AsPathSegment::AsSet(_)), numbers.iter().map(u32::from));
            }
        }
        Ok(())
    }
}

fn community_bits(community: &Community) -> u32 {
    match community {
        Community::NoExport => 0xffff_ff01,
        Community::NoAdvertise => 0xffff_ff02,
        Community::NoExportSubConfed => 0xffff_ff03,
        Community::Custom(number, value) => u32::from(number) << 16 | u32::from(*value),
    }
}

/// Reads the next hop of an MP_REACH_NLRI attribute. Of a global and a link-local address, it gives the global one.
pub(crate) fn read_next_hop(reader: &mut OctetReader<'_>) -> Result<Option<IpAddr>, String> {
    let field = reader.short_field().ok_or("the next hop is longer than its attribute")?;
    let (distinguisher, is_v6) = match field.len() {
        0 => return Ok(None),
        4 => (0, false),
        12 => (8, false),
        16 | 32 => (0, true),
        24 | 48 => (8, true),
        length => return Err(format!("a next hop has {length} octets")),
    };
    Ok(OctetReader(&field[distinguisher..]).address(is_v6).map(|address| address.to_canonical()))
}
