//! BMP sessions, the routes that are saved of them, and MRT dumps. The first octet says which.
#![no_main]

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use flowfold_routes::{BmpSettings, BmpStation, Fallback, PublishedRoutes, RouteTable, read_mrt_from};

/// The attributes of the routes for addresses made of the input's own octets.
fn answers(table: &RouteTable, input: &[u8]) -> Vec<u8> {
    let rows: Vec<_> = (0..=u8::MAX).take(input.len() / 4).collect();
    let address = |row: usize| u32::from_be_bytes(input.as_chunks().0[row]);
    let (mut found, mut text) = ([[0; _]; 2], Vec::new());
    table.find_v4(&rows, address, &mut found[0]);
    table.find_v6(&rows, |row| u128::from(address(row)) << 96, &mut found[1]);
    for &index in found.iter().flat_map(|found| &found[..rows.len()]) {
        table.write_as_path(index, &mut text);
        table.write_communities(index, &mut text);
        text.extend([
            table.next_hop(index).is_some().into(),
            *table.prefix_lengths().get(index as usize).unwrap_or(&0),
        ]);
    }
    text
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&how, input)) = input.split_first() else { return };
    if how & 1 == 1 {
        if let Ok(reading) = read_mrt_from(input, None) {
            assert!(reading.table.prefixes() as u64 <= reading.routes);
            answers(&reading.table, input);
        }
        return;
    }
    let settings = BmpSettings {
        listen: ([127, 0, 0, 1], 0).into(),
        allow: None,
        fallback: Fallback::Largest,
        routers: Vec::new(),
        distinguisher: (how & 2 != 0).then_some(64500 << 32 | 1),
        hold: Duration::MAX,
        max_sessions: 1,
        max_routes: if how & 4 == 0 { 1000 } else { 3 },
        max_message: 4096,
    };
    let published: [Arc<PublishedRoutes>; 2] = Default::default();
    let [first, later] = published.clone().map(|published| BmpStation::new("rib", settings.clone(), published));
    // The second session replaces some of the routes that are held from the first.
    for session in [input, &input[..input.len() / 2]] {
        first.read_session(IpAddr::from([192, 0, 2, 1]), session);
    }
    assert_eq!(first.report().sessions_ended.values().sum::<u64>(), 2);
    later.restore(&first.save()).unwrap();
    let [before, after] =
        published.map(|routes| routes.load().of(None).map(|(table, _)| (table.prefixes(), answers(table, input))));
    assert_eq!(before, after);
});
