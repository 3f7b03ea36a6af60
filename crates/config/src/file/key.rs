//! A key as it is written.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::element_name::ElementName;
use crate::yaml::{OneOrMore, ScalarText, Shorthand};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyFile {
    /// An element. An address may have its mask appended: sourceIPv4Address/24, sourceIPAddress/24/48.
    /// Several are looked up together in a `map`.
    #[schemars(with = "OneOrMore<ElementName>")]
    pub field: OneOrMore<String>,
    /// Replaces an address by its Crypto-PAn pseudonym.
    pub anonymize: Option<AnonymizeFile>,
    /// Keeps an address's first bits.
    pub mask: Option<Shorthand<MaskFile>>,
    /// Keeps these bits of a number: flag names or a mask.
    pub bits: Option<Vec<ScalarText>>,
    /// Rounds a number down to a multiple of this.
    pub bucket: Option<u64>,
    /// A number within one of these ranges becomes the range's first.
    pub ranges: Option<Vec<ScalarText>>,
    /// Replaces the value by its entry in this map.
    pub map: Option<String>,
    /// What is taken from the route, where the map is a routing table. Default: origin_as.
    pub attribute: Option<AttributeFile>,
    /// Uses the map only where the flow's own value is zero or absent: `true` for the element in `as`, or an element.
    pub fill: Option<ScalarText>,
    /// The key's value where the field is absent or the map has no entry. Without it, the rule does not take such a flow.
    pub default: Option<ScalarText>,
    /// The element or the name to write it under.
    #[serde(rename = "as")]
    pub name: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MaskFile {
    /// The prefix length, for an element of one IP version.
    pub length: Option<u8>,
    pub v4: Option<u8>,
    pub v6: Option<u8>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct AnonymizeFile {
    /// A file with the key: 32 octets, or 64 hexadecimal digits.
    pub key_file: Option<PathBuf>,
    /// The key as 64 hexadecimal digits.
    pub key: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename = "Attribute", rename_all = "snake_case")]
pub(crate) enum AttributeFile {
    OriginAs,
    #[serde(alias = "neighbour_as")]
    NeighborAs,
    Prefix,
    NextHop,
    AsPath,
    Communities,
}
