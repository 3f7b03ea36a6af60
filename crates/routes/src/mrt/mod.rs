//! Reads an MRT table dump (RFC 6396, RFC 8050) into a table.

mod dump;
mod records;

use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use self::dump::{DumpReader, FamilyDump};
use self::records::{BGP4MP, BGP4MP_ET, MrtRecords, PEER_INDEX_TABLE, TABLE_DUMP, TABLE_DUMP_V2};
use crate::prefix::IpFamily;
use crate::table::RouteTable;
use crate::table_writer::TableWriter;

pub use self::records::is_mrt;

#[derive(Debug)]
pub struct MrtReading {
    pub table: RouteTable,
    /// How many routes the best were chosen from.
    pub routes: u64,
    /// How many peers those came from.
    pub peers: usize,
    pub warnings: Vec<String>,
}

/// Keeps the best path of each prefix, among those from `peer` if that is given. Errors do not name the file.
pub fn read_mrt(path: impl AsRef<Path>, peer: Option<IpAddr>) -> Result<MrtReading, String> {
    read_mrt_from(File::open(path).map_err(|error| error.to_string())?, peer)
}

pub fn read_mrt_from(source: impl Read, peer: Option<IpAddr>) -> Result<MrtReading, String> {
    let mut records = MrtRecords::new(source).map_err(|error| error.to_string())?;
    let mut reader = DumpReader::new(peer);
    let mut whole = WholeDumps::default();
    let (mut updates, mut others) = (0u64, 0u64);
    let outcome = loop {
        let (kind, subtype, body) = match records.next() {
            Ok(Some(record)) => record,
            Ok(None) => break Ok(()),
            Err(error) => break Err(error),
        };
        let read = match (kind, subtype) {
            (TABLE_DUMP_V2, PEER_INDEX_TABLE) => {
                whole.add(reader.finish());
                reader.read_peers(body)
            }
            (TABLE_DUMP_V2, _) => reader.read_rib(subtype, body),
            (TABLE_DUMP, _) => reader.read_first_version(subtype, body),
            _ => {
                *(if matches!(kind, BGP4MP | BGP4MP_ET) { &mut updates } else { &mut others }) += 1;
                Ok(())
            }
        };
        if let Err(error) = read {
            break Err(format!("record {}: {error}", records.count()));
        }
    };

    let mut warnings = Vec::new();
    match outcome {
        Ok(()) if whole.add(reader.finish()) => {}
        Ok(()) if whole.count > 0 => warnings.push("the last dump has no routes, so the one before it is used".into()),
        Ok(()) if records.count() == 0 => return Err("the file is empty".into()),
        Ok(()) if updates > 0 && !reader.has_excluded_routes() => {
            return Err("the file has BGP updates (BGP4MP), not a table: use a RIB dump, such as a \"bview\"".into());
        }
        Ok(()) => return Err(reader.why_no_routes()),
        Err(error) if whole.count > 0 => warnings.push(format!("{error}, so the last whole dump is used")),
        Err(error) => return Err(error),
    }
    if whole.has_left_out_a_view {
        warnings.push("the file has several views, and the last with routes of each IP version is used".into());
    }
    if updates + others > 0 {
        warnings.push(format!("{} records are no part of a table dump, and were skipped", updates + others));
    }
    warnings.extend(reader.warnings());

    let (mut writer, mut prefixes) = (TableWriter::default(), 0);
    let routes = whole.families.iter().map(|dump| dump.routes).sum();
    let peers = whole.families[0].peers.union(&whole.families[1].peers).count();
    for (family, dump) in IpFamily::BOTH.into_iter().zip(whole.families) {
        prefixes += writer.rebuild(family, dump.into_best(&reader.paths), &reader.paths);
    }
    Ok(MrtReading { table: writer.snapshot(prefixes, &reader.paths), routes, peers, warnings })
}

/// The last whole dump of each IP version. gobgpd appends dumps of both, and BIRD dumps each under a view's name.
#[derive(Default)]
struct WholeDumps {
    families: [FamilyDump; 2],
    count: usize,
    has_left_out_a_view: bool,
}

impl WholeDumps {
    /// Returns whether the dump has any routes.
    fn add(&mut self, dump: [FamilyDump; 2]) -> bool {
        if dump.iter().all(|family| family.routes == 0) {
            return false;
        }
        for (kept, new) in self.families.iter_mut().zip(dump) {
            if new.routes > 0 || new.view == kept.view {
                self.has_left_out_a_view |= kept.routes > 0 && new.view != kept.view;
                *kept = new;
            }
        }
        self.count += 1;
        true
    }
}
