//! A map as it is written.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::yaml::{NamedItems, OneOrMore, ScalarText, Shorthand};
use crate::{Size, Span};

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MapFile {
    /// Rows of key and value, a MaxMind database, or an MRT table dump. Relative to the configuration file.
    pub file: Option<PathBuf>,
    /// Keys and values, in place of a file.
    pub entries: Option<NamedItems<ScalarText>>,
    /// Takes routes from routers as they change, in place of a file.
    pub bmp: Option<Shorthand<BmpFile>>,
    /// In an MRT table dump, the one peer whose routes count. Default: the best route of all peers.
    pub peer: Option<String>,
    /// In a MaxMind database, the value's path, such as country.iso_code. Default: the AS number, else the country.
    pub field: Option<String>,
    /// The column with the keys, by heading or by number from 1. A key of several fields has a list.
    pub key_column: Option<OneOrMore<ScalarText>>,
    /// Where a key takes two columns: the one with its range's last value, or with its prefix length or mask. Or none.
    pub extent_column: Option<ScalarText>,
    /// The column with the values, by heading or by number from 1.
    pub value_column: Option<ScalarText>,
    /// The file's code page, such as windows-1251, where it is not Unicode.
    pub encoding: Option<String>,
    /// What the values are. Default: what the key's element needs, else numbers if all are.
    #[serde(rename = "type")]
    pub value_type: Option<MapType>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MapType {
    Number,
    Text,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct BmpFile {
    /// The address and TCP port that routers connect to, such as 192.0.2.2:11019.
    pub listen: Option<String>,
    /// The addresses and prefixes that may connect. Default: those of `exporters.allow`.
    pub allow: Option<Vec<ScalarText>>,
    /// The table for an exporter that has none of its own: `largest`, `none`, or a router's address.
    pub fallback: String,
    /// Exporters, each with the address from which its router's BMP session comes.
    pub routers: NamedItems<String>,
    /// The route distinguisher of a VPN, whose routes are then kept in place of the global table.
    pub distinguisher: Option<String>,
    /// How long routes outlive their session, an upgrade or a restart.
    pub hold: Span,
    /// The most sessions.
    pub sessions: usize,
    /// The most routes, of all routers together.
    pub routes: usize,
    /// The longest message.
    pub message_size: Size,
}

impl Default for BmpFile {
    fn default() -> Self {
        Self {
            listen: None,
            allow: None,
            fallback: "largest".to_owned(),
            routers: NamedItems::default(),
            distinguisher: None,
            hold: Span::from_secs(15 * 60),
            sessions: 256,
            routes: 50_000_000,
            message_size: Size::from_bytes(1 << 20),
        }
    }
}
