//! Resolves the settings that say where to listen, and to whom.

use std::net::SocketAddr;

use ipnet::IpNet;

use crate::error::{SettingResult, convert_each, require};
use crate::literal;
use crate::yaml::ScalarText;

pub(super) fn allow(written: Option<&[ScalarText]>) -> SettingResult<Option<Vec<IpNet>>> {
    require(
        written.is_none_or(|texts| !texts.is_empty()),
        "is empty, so nobody could send; leave it out to allow anyone",
    )?;
    written.map(|texts| convert_each(texts, |text| literal::prefix(text))).transpose()
}

pub(super) fn listen(text: &str) -> Result<SocketAddr, String> {
    let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
    address.map_err(|_| format!("`{text}` is not an address and port, such as 127.0.0.1:9464"))
}
