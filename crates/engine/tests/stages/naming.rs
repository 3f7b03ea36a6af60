//! How long announced names last, and how they are saved.

use flowfold_config::Limits;
use flowfold_engine::*;
use flowfold_wire::ie;

use crate::rig::*;

const BY_NAME: &str = "rules: [{ keys: [ingressInterfaceName], values: [octetDeltaCount] }]";
const LIFETIME: u64 = 120 * MINUTE;
/// Interface 7 of 192.0.2.1 is `uplink` in domain 1.
const SAVED_V1: &[u8] = b"flowfold names\n\x01\x09192.0.2.1\x01\x00\x07\x00\x00\x01\x06uplink\x7c\xa5\x7c\x66";

fn name(number: u64, text: &str) -> [Vec<u8>; 2] {
    let record = [&number.to_be_bytes()[..], &[text.len() as u8], text.as_bytes()].concat();
    [template(300, &[ie::ingressInterface, ie::interfaceName], Some(1)), set(300, &record)]
}

/// Sends a flow of this interface, and returns its row's name, which may have up to eight octets.
fn name_of(rig: &mut Rig, interface: u64) -> String {
    rig.flows(1, &[[0, 0, interface, 0, 1]]);
    let (id, tables) = rig.close().pop_first().unwrap();
    let (rows, _) = rig.merge(id.rule, rig.closed(tables).label(&rig.context.sessions));
    String::from_utf8(rows[0][0].to_be_bytes().to_vec()).unwrap().trim_start_matches('\0').to_owned()
}

#[test]
fn names_are_saved_in_the_first_format_and_label_flows_after_a_restart() {
    let mut rig = Rig::new(BY_NAME);
    let sessions = rig.context.sessions.clone();
    let revision = sessions.names_revision();
    rig.send(router(1, 1), &name(7, "uplink"));
    assert_ne!(sessions.names_revision(), revision);
    let revision = sessions.names_revision();
    rig.send(router(1, 2), &name(7, "uplink"));
    rig.send(Origin::Stream { id: 1, peer: None }, &name(7, "of a file"));
    assert_eq!((sessions.names_revision(), &sessions.save_names()[..]), (revision, SAVED_V1));

    let mut restarted = Rig::new(BY_NAME);
    restarted.context.sessions.restore_names(SAVED_V1, T0).unwrap();
    assert_eq!(name_of(&mut restarted, 7), "uplink");
}

#[test]
fn damaged_names_are_refused_whole() {
    let sessions = SessionTable::new(Limits::default());
    let empty = sessions.save_names();
    for at in 0..SAVED_V1.len() {
        let mut changed = SAVED_V1.to_vec();
        changed[at] ^= 2;
        assert!(sessions.restore_names(&changed, T0).is_err() && sessions.restore_names(&SAVED_V1[..at], T0).is_err());
    }
    assert_eq!(sessions.save_names(), empty);
    let later = [&SAVED_V1[..15], &[2], &SAVED_V1[16..]].concat();
    assert!(sessions.restore_names(&later, T0).unwrap_err().contains("version 2"));
}

#[test]
fn names_last_while_their_exporter_has_a_session_and_for_a_lifetime_more() {
    let connection = Origin::Stream { id: 1, peer: Some(([192, 0, 2, 1], 9).into()) };
    for (silence, expected) in [(LIFETIME, "uplink"), (LIFETIME + 1, "7")] {
        let mut rig = Rig::new(BY_NAME);
        rig.send(connection, &name(7, "uplink"));
        rig.set_time(T0 + 3 * LIFETIME);
        rig.shards[0].end_stream(connection);
        rig.set_time(T0 + 3 * LIFETIME + silence);
        assert_eq!(name_of(&mut rig, 7), expected);
    }
}

#[test]
fn names_that_are_no_longer_announced_make_way_when_there_is_no_room() {
    let mut rig = Rig::new(&format!("limits: {{ template_memory: 1MiB }}\n{BY_NAME}"));
    let connection = Origin::Stream { id: 1, peer: Some(([192, 0, 2, 1], 9).into()) };
    (0..4000).for_each(|number| rig.send(connection, &name(number, "old")));
    let refused = rig.count(Count::RefusedNames);
    assert!((1000..2000).contains(&refused));
    rig.set_time(T0 + LIFETIME + 1);
    rig.send(connection, &name(1, "old"));
    // The shard's snapshot keeps the outdated names' memory until it reads its next set.
    (0..2).for_each(|_| rig.send(connection, &name(5000, "new")));
    assert_eq!([1, 2, 5000].map(|number| name_of(&mut rig, number)), ["old", "2", "new"]);
}
