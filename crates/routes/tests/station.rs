//! The stored format, and damaged input. `tests/routes/samples.py` in the repository's root wrote the session and the dump.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use flowfold_routes::{BmpSettings, BmpStation, Fallback, MISS, PublishedRoutes, RouteTable, read_mrt_from};
use proptest::prelude::*;
use proptest::sample::Index;

const SESSION: &[u8] = include_bytes!("samples/session.bmp");
const DUMP: &[u8] = include_bytes!("samples/dump.mrt");
/// What version 1 saved of the session.
const SAVED: &[u8] = include_bytes!("samples/routes-v1.saved");
const SENDER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
const ADDRESSES: [&str; 6] = ["198.51.100.200", "10.0.0.1", "10.1.0.1", "10.5.0.1", "2001:db8:1::1", "2001:db8:3::1"];

fn settings() -> BmpSettings {
    BmpSettings {
        listen: ([127, 0, 0, 1], 0).into(),
        allow: None,
        fallback: Fallback::None,
        routers: Vec::new(),
        distinguisher: None,
        hold: Duration::MAX,
        max_sessions: 4,
        max_routes: 100,
        max_message: 4096,
    }
}

fn station(settings: BmpSettings) -> (BmpStation, Arc<PublishedRoutes>) {
    let published = Arc::<PublishedRoutes>::default();
    (BmpStation::new("rib", settings, Arc::clone(&published)), published)
}

fn describe(table: &RouteTable, address: &str) -> String {
    let mut found = [0; _];
    match address.parse().unwrap() {
        IpAddr::V4(address) => table.find_v4(&[0], |_| address.to_bits(), &mut found),
        IpAddr::V6(address) => table.find_v6(&[0], |_| address.to_bits(), &mut found),
    }
    let (index, at, mut text) = (found[0], found[0] as usize, Vec::new());
    if index == MISS {
        return "none".into();
    }
    table.write_as_path(index, &mut text);
    text.push(b'|');
    table.write_communities(index, &mut text);
    let (length, origin, neighbor) = (table.prefix_lengths()[at], table.origin_as()[at], table.neighbor_as()[at]);
    let next_hop = table.next_hop(index).map(|address| address.to_string()).unwrap_or_default();
    format!("/{length} {origin} {neighbor} {next_hop}|{}", String::from_utf8(text).unwrap())
}

fn answers(published: &PublishedRoutes, exporter: IpAddr) -> Option<[String; 6]> {
    published.load().of(Some(exporter)).map(|(table, _)| ADDRESSES.map(|address| describe(table, address)))
}

fn with_checksum(mut saved: Vec<u8>) -> Vec<u8> {
    saved.truncate(saved.len().saturating_sub(4));
    saved.extend(crc32fast::hash(&saved).to_be_bytes());
    saved
}

#[test]
fn a_session_and_what_each_version_saved_of_it_give_the_same_routes() {
    let expected = [
        "/24 64502 64501 192.0.2.9|64501 64502 {1,2}|64500:1 64500:1:2",
        "/8 7 64502 192.0.2.9|64502 7|",
        "/16 4200000001 64503 192.0.2.9|64503 4200000001|",
        "/8 7 64502 192.0.2.9|64502 7|",
        "/48 64510 64501 2001:db8::9|64501 64510|",
        "none",
    ];
    let (first, published) = station(settings());
    first.read_session(SENDER, SESSION);
    assert_eq!(answers(&published, SENDER).unwrap(), expected);
    for saved in [SAVED, &first.save()] {
        let (later, published) = station(settings());
        later.restore(saved).unwrap();
        assert_eq!(answers(&published, [203, 0, 113, 1].into()).unwrap(), expected);
        assert_eq!(later.report().routers, first.report().routers);
    }
}

#[test]
fn saved_routes_are_held_from_the_time_at_which_they_were_saved() {
    let mut saved = SAVED.to_vec();
    saved[12..20].copy_from_slice(&(flowfold_sys::wall_clock() - 600_000).to_be_bytes());
    for (minutes, is_held) in [(9, false), (15, true)] {
        let (station, published) = station(BmpSettings { hold: Duration::from_mins(minutes), ..settings() });
        station.restore(&with_checksum(saved.clone())).unwrap();
        assert_eq!(answers(&published, SENDER).is_some(), is_held);
    }
}

#[test]
fn saved_routes_that_do_not_fit_are_refused_with_the_cause() {
    let changed =
        |at: usize| SAVED.iter().enumerate().map(|(place, octet)| octet ^ u8::from(place == at) << 1).collect();
    for (saved, cause) in [(changed(0), "not saved routes"), (changed(11), "version 3"), (changed(90), "checksum")] {
        let saved: Vec<_> = saved;
        assert!(station(settings()).0.restore(&saved).unwrap_err().contains(cause), "{cause}");
    }
    let in_vpn = station(BmpSettings { distinguisher: Some(1), ..settings() }).0;
    assert!(in_vpn.restore(SAVED).unwrap_err().contains("distinguisher"));
    let (strict, published) = station(BmpSettings { allow: Some(Vec::new()), ..settings() });
    assert_eq!((strict.restore(SAVED), answers(&published, SENDER)), (Ok(()), None));
}

#[test]
fn a_session_may_be_split_anywhere() {
    struct OctetByOctet<'a>(&'a [u8]);
    impl std::io::Read for OctetByOctet<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }
    let (whole, split) = (station(settings()).0, station(settings()).0);
    whole.read_session(SENDER, SESSION);
    split.read_session(SENDER, OctetByOctet(SESSION));
    assert_eq!(whole.report(), split.report());
}

fn damaged(sample: &'static [u8]) -> impl Strategy<Value = Vec<u8>> {
    let octet = prop_oneof![0..5u8, any::<u8>(), Just(255)];
    prop::collection::vec((any::<Index>(), octet), 1..8).prop_map(|changes| {
        let mut octets = sample.to_vec();
        changes.into_iter().for_each(|(at, octet)| *at.get_mut(&mut octets) = octet);
        octets
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(3000))]

    #[test]
    fn a_damaged_session_ends_once_and_its_routes_can_be_restored(session in damaged(SESSION), in_vpn: bool) {
        let settings = BmpSettings { distinguisher: in_vpn.then_some(64500 << 32 | 1), ..settings() };
        let ((first, before), (later, after)) = (station(settings.clone()), station(settings));
        first.read_session(SENDER, &session[..]);
        prop_assert_eq!(first.report().sessions_ended.values().sum::<u64>(), 1);
        prop_assert_eq!(later.restore(&first.save()), Ok(()));
        prop_assert_eq!(answers(&before, SENDER), answers(&after, SENDER));
    }

    #[test]
    fn damaged_saved_routes_are_restored_whole_or_not_at_all(saved in damaged(SAVED)) {
        let (station, published) = station(settings());
        let is_restored = station.restore(&with_checksum(saved)).is_ok();
        prop_assert!(answers(&published, SENDER).is_none() || is_restored);
    }

    #[test]
    fn a_damaged_dump_gives_routes_or_an_error(dump in damaged(DUMP)) {
        if let Ok(reading) = read_mrt_from(&dump[..], None) {
            prop_assert!((1..=reading.routes).contains(&(reading.table.prefixes() as u64)));
            ADDRESSES.iter().for_each(|address| drop(describe(&reading.table, address)));
        }
    }
}
