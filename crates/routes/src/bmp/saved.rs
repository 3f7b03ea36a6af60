//! The stored form of a station's routes. All numbers are big-endian, and an address follows an octet that is 1 for IPv6.
//!
//! ```text
//! file:    "FFROUTES", version (4), Unix milliseconds (8), distinguisher or 0 (8), routers, CRC-32 of all before (4)
//! router:  address, name after its length (2), identifiers after their count (1), path words after their count (4),
//!          sources after their count (4), and for each IP version the routes after their count (8)
//! source:  number (2), peer type (1), distinguisher (8), peer address, view (1), AFI (2), SAFI (1), session (8),
//!          milliseconds since its session ended (8)
//! route:   source (2), path identifier (4), offset of its path (4), prefix as in BGP
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use flowfold_sys::wall_clock;
use foldhash::HashMap;

use super::router::MonitoredRouter;
use super::shared::{StationCore, now};
use crate::bgp::AddressFamily;
use crate::octets::OctetReader;
use crate::path::PathWords;
use crate::prefix::{IpFamily, RoutePrefix};
use crate::rib::{MonitoredPeer, RibView, RouteFeed};

const MAGIC: &[u8] = b"FFROUTES";
const VERSION: u32 = 1;

pub(super) fn save(core: &StationCore) -> Vec<u8> {
    let registry = core.registry.lock();
    let distinguisher = registry.settings.distinguisher.unwrap_or(0);
    let routers: Vec<_> = registry.routers.values().map(|entry| Arc::clone(&entry.router)).collect();
    drop(registry);
    let mut out = [MAGIC, &VERSION.to_be_bytes(), &wall_clock().to_be_bytes(), &distinguisher.to_be_bytes()].concat();
    let now = now();
    routers.iter().for_each(|router| write_router(&router.lock(), now, &mut out));
    out.extend(crc32fast::hash(&out).to_be_bytes());
    out
}

fn write_address(address: IpAddr, out: &mut Vec<u8>) {
    out.push(address.is_ipv6().into());
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

fn write_router(router: &MonitoredRouter, now: i64, out: &mut Vec<u8>) {
    write_address(router.address, out);
    out.extend((router.name.len() as u16).to_be_bytes());
    out.extend(router.name.as_bytes());
    out.push(router.identifiers.len() as u8);
    out.extend(router.identifiers.iter().flat_map(Ipv4Addr::octets));
    let words = router.rib.paths().words();
    out.extend((words.len() as u32).to_be_bytes());
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));

    let sources: Vec<_> = router.rib.sources().filter(|(_, source)| source.is_sent).collect();
    out.extend((sources.len() as u32).to_be_bytes());
    for (id, source) in &sources {
        let RouteFeed { peer, view, family } = source.feed;
        out.extend(id.to_be_bytes());
        out.push(peer.kind);
        out.extend(peer.distinguisher.to_be_bytes());
        write_address(peer.address, out);
        out.extend([view as u8, 0, family.ip as u8 + 1, family.subsequent as u8]);
        out.extend(source.session.to_be_bytes());
        out.extend(source.ended_at.map_or(0, |at| now.saturating_sub(at).max(0)).to_be_bytes());
    }
    for family in IpFamily::BOTH {
        let of_family = sources.iter().filter(|(_, source)| source.feed.family.ip == family);
        out.extend(of_family.map(|(_, source)| source.routes as u64).sum::<u64>().to_be_bytes());
        for (key, path) in router.rib.routes(family) {
            out.extend(key.source.to_be_bytes());
            out.extend(key.path_id.to_be_bytes());
            out.extend(path.to_be_bytes());
            out.push(key.prefix.length);
            out.extend(&key.prefix.first.to_be_bytes()[..key.prefix.length.div_ceil(8).into()]);
        }
    }
}

/// Nothing is published unless all can be read.
pub(super) fn restore(core: &StationCore, saved: &[u8]) -> Result<(), String> {
    const DAMAGED: &str = "the saved routes are damaged";
    let (content, checksum) = saved.split_last_chunk().ok_or(DAMAGED)?;
    let mut reader = OctetReader(content.strip_prefix(MAGIC).ok_or("these are not saved routes")?);
    match reader.u32().ok_or(DAMAGED)? {
        VERSION if crc32fast::hash(content) == u32::from_be_bytes(*checksum) => {}
        VERSION => return Err(format!("{DAMAGED}: their checksum is wrong")),
        version => return Err(format!("the saved routes have version {version}, and this program reads {VERSION}")),
    }
    let (time, distinguisher) = reader.u64().zip(reader.u64()).ok_or(DAMAGED)?;
    let settings = core.registry.lock().settings.clone();
    if distinguisher != settings.distinguisher.unwrap_or(0) {
        return Err("the routes were saved with another `distinguisher`".into());
    }
    let saved_at = now().saturating_sub_unsigned(wall_clock().saturating_sub(time));
    let ended_by = now().saturating_sub(settings.hold_millis());
    let mut routers = Vec::new();
    while !reader.0.is_empty() {
        let address = read_address(&mut reader).ok_or(DAMAGED)?;
        let mut router = MonitoredRouter::new(address, Arc::clone(&core.budget));
        let ended_by = if settings.allows(address) { ended_by } else { i64::MAX };
        read_router(core, &mut reader, (saved_at, ended_by), &mut router).ok_or(DAMAGED)?;
        routers.push((router.summary(), router));
    }
    let mut registry = core.registry.lock();
    for (summary, router) in routers.into_iter().filter(|(summary, _)| summary.table.is_some()) {
        let entry = registry.register(router.address, &core.budget);
        if entry.sessions == 0 {
            (entry.summary, entry.router) = (summary, Arc::new(router.into()));
        }
    }
    core.published.publish(registry.tables());
    Ok(())
}

fn read_address(reader: &mut OctetReader<'_>) -> Option<IpAddr> {
    reader.u8().and_then(|is_v6| reader.address(is_v6 == 1))
}

/// Leaves out the routes of sessions that ended at `ended_by` or before.
fn read_router(
    core: &StationCore,
    reader: &mut OctetReader<'_>,
    (saved_at, ended_by): (i64, i64),
    router: &mut MonitoredRouter,
) -> Option<()> {
    router.set_name(reader.field()?);
    for _ in 0..reader.u8()? {
        router.add_identifier(reader.u32()?.into());
    }
    let count = reader.u32()? as usize;
    let words: Vec<_> = reader.take(4 * count)?.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect();

    let mut sources = Vec::new();
    for _ in 0..reader.u32()? {
        let id = reader.u16()?;
        let peer = MonitoredPeer { kind: reader.u8()?, distinguisher: reader.u64()?, address: read_address(reader)? };
        let view = *[RibView::Local, RibView::PostPolicy, RibView::PrePolicy].get(usize::from(reader.u8()?))?;
        let feed = RouteFeed { peer, view, family: AddressFamily::new(reader.u16()?, reader.u8()?)? };
        sources.push((id, feed, reader.u64()?, saved_at.saturating_sub_unsigned(reader.u64()?)));
    }
    sources.retain(|&(.., ended_at)| ended_at > ended_by);
    // The sessions get new numbers, in the same order.
    let sessions: BTreeSet<_> = sources.iter().map(|&(_, _, session, _)| session).collect();
    let sessions: BTreeMap<_, _> = sessions.into_iter().map(|old| (old, core.next_session_number())).collect();
    let mut feeds = HashMap::default();
    for &(id, feed, session, _) in &sources {
        feeds.insert((feed.family.ip, id), router.rib.open(feed, sessions[&session])?);
    }

    let (mut paths, mut refused) = (HashMap::default(), 0);
    for family in IpFamily::BOTH {
        for _ in 0..reader.u64()? {
            let (source, path_id, offset, length) = (reader.u16()?, reader.u32()?, reader.u32()?, reader.u8()?);
            let prefix = RoutePrefix::read(reader, length, family)?;
            let Some(feed) = feeds.get(&(family, source)) else { continue };
            let path = PathWords::checked(words.get(offset as usize..)?)?;
            let path = *paths.entry(offset).or_insert_with(|| router.rib.intern(path.words()));
            refused += usize::from(!path.is_some_and(|path| router.rib.announce(feed, prefix, path_id, path)));
        }
    }
    let ends: BTreeMap<_, _> =
        sources.iter().map(|&(_, _, session, ended_at)| (sessions[&session], ended_at)).collect();
    ends.into_iter().for_each(|(session, ended_at)| router.rib.end_session(session, ended_at));
    core.note_refused_routes(refused, router);
    Some(())
}
