//! Saves and restores names, so that they survive a restart.
//!
//! The format is [`MAGIC`], a version, each exporter's address and names, and a CRC-32 of all that. Numbers are LEB128.

use std::net::IpAddr;

use super::key::{NameKey, NameKind};
use super::table::{NameChange, NameTable};
use crate::decode::origin::ExporterId;
use crate::varint::{put, put_all, put_bytes, take, take_as, take_bytes};

const MAGIC: &[u8] = b"flowfold names\n";
const VERSION: u64 = 1;

impl NameTable {
    /// A file's or a partition's names are left out, as its id means nothing to another process.
    pub(in crate::decode) fn save(&self) -> Vec<u8> {
        let with_address =
            |(id, names)| if let ExporterId::Address(address) = id { Some((address, names)) } else { None };
        let mut exporters: Vec<_> = self.snapshots().into_iter().filter_map(with_address).collect();
        exporters.retain(|(_, names)| names.len() > 0);
        exporters.sort_by_key(|&(address, _)| address);
        let mut out = MAGIC.to_vec();
        put(&mut out, VERSION);
        for (address, names) in exporters {
            put_bytes(&mut out, address.to_string().as_bytes());
            put(&mut out, names.len() as u64);
            for (key, name) in names.iter() {
                put_all(&mut out, &[key.kind as u64, key.number, key.original[0], key.original[1], key.domain.into()]);
                put_bytes(&mut out, name.text.as_bytes());
            }
        }
        out.extend(crc32fast::hash(&out).to_be_bytes());
        out
    }

    /// Takes nothing from damaged octets, and otherwise as many names as there is room for.
    pub(in crate::decode) fn restore(&self, saved: &[u8], now: u64) -> Result<(), String> {
        const DAMAGED: &str = "the saved names are damaged";
        let (body, checksum) = saved.split_last_chunk().ok_or(DAMAGED)?;
        let mut rest = body.strip_prefix(MAGIC).ok_or(DAMAGED)?;
        match take(&mut rest).ok_or(DAMAGED)? {
            VERSION if crc32fast::hash(body) == u32::from_be_bytes(*checksum) => {}
            VERSION => return Err(DAMAGED.into()),
            other => return Err(format!("the saved names have version {other}, and this release reads {VERSION}")),
        }
        let mut refused = 0;
        for (address, key, text) in take_names(&mut rest).ok_or(DAMAGED)? {
            let names = self.reopen(ExporterId::Address(address), now);
            refused += usize::from(self.put(&names, key, text, now) == NameChange::Refused);
        }
        match refused {
            0 => Ok(()),
            _ => Err(format!("{refused} of the saved names do not fit in limits.template_memory")),
        }
    }
}

fn take_names<'a>(rest: &mut &'a [u8]) -> Option<Vec<(IpAddr, NameKey, &'a str)>> {
    let take_text = |rest: &mut &'a [u8]| str::from_utf8(take_bytes(rest)?).ok();
    let mut names = Vec::new();
    while !rest.is_empty() {
        let address = take_text(rest)?.parse().ok()?;
        for _ in 0..take(rest)? {
            let kind = *NameKind::ALL.get(take_as::<usize>(rest)?)?;
            let key =
                NameKey { kind, number: take(rest)?, original: [take(rest)?, take(rest)?], domain: take_as(rest)? };
            names.push((address, key, take_text(rest)?));
        }
    }
    Some(names)
}
