//! Rows of zeros and `metrics`, which must follow the clock through intervals without flows.

use flowfold_engine::Program;
use flowfold_wire::ie;

use super::rig::{MINUTE, NO_ROWS, Rig, SECOND, T0, message};

const ZEROS: &str = "rules: [{ name: links, interval: 1m, lateness: 10s, keys: [ingressInterface], \
                     values: [octetDeltaCount], zero_rows: 3m }]";

/// When the interval with this number closes. One without flows waits a moment more.
fn deadline(interval: u64) -> u64 {
    T0 + (interval + 1) * MINUTE + 10 * SECOND
}

fn send(rig: &mut Rig, shard: usize, time: u64, interface: u64, octets: u64) {
    rig.threads.receive(shard, message(time, &[(ie::ingressInterface, interface), (ie::octetDeltaCount, octets)]));
}

/// A mediator that has exported one row for each of two interfaces.
fn with_two_keys(yaml: &str) -> Rig {
    let mut rig = Rig::new(yaml);
    send(&mut rig, 0, T0, 1, 100);
    send(&mut rig, 1, T0, 2, 20);
    assert_eq!(rig.at(deadline(0)), [100, 20]);
    rig
}

#[test]
fn a_key_gets_zeros_until_it_is_forgotten_whether_or_not_others_have_traffic() {
    let mut rig = with_two_keys(ZEROS);
    send(&mut rig, 2, T0 + MINUTE, 2, 3);
    assert_eq!(rig.at(deadline(1)), [0, 3]);
    assert_eq!(rig.at(deadline(2)), NO_ROWS);
    assert_eq!(rig.rule_status().known_keys, 2);
    assert_eq!([2, 3, 4, 5].map(|interval| rig.at(deadline(interval) + SECOND)), [&[0, 0][..], &[0, 0], &[0], &[]]);
    assert_eq!(rig.rule_status().known_keys, 0);
}

#[test]
fn a_flow_without_octets_is_traffic() {
    let mut rig = with_two_keys(ZEROS);
    send(&mut rig, 0, T0 + MINUTE, 1, 0);
    assert_eq!(rig.at(deadline(9)).len(), 4 + 3);
}

#[test]
fn late_flows_teach_their_keys_and_bring_no_zeros() {
    let mut rig = with_two_keys(ZEROS);
    send(&mut rig, 0, T0, 3, 7);
    assert_eq!(rig.at(deadline(0) + 10 * SECOND), [7]);
    assert_eq!(rig.at(deadline(1) + SECOND), [0, 0, 0]);
}

#[test]
fn a_flow_from_the_far_future_teaches_nothing() {
    let mut rig = Rig::new(ZEROS);
    send(&mut rig, 0, T0 + 1000 * MINUTE, 3, 7);
    assert_eq!((rig.at(deadline(0)), rig.rule_status().known_keys), (vec![7], 0));
}

#[test]
fn an_idle_interval_waits_as_long_as_the_last_rows_took_to_come() {
    let mut rig = Rig::new(ZEROS);
    for interval in 0..2 {
        // This is how an edge's rows reach a core.
        assert_eq!(rig.at(deadline(interval) + SECOND), NO_ROWS);
        send(&mut rig, 0, T0 + interval * MINUTE, 1 + interval, 5);
        assert_eq!(rig.at(deadline(interval) + 11 * SECOND), [0, 5][1 - interval as usize..]);
    }
    assert_eq!(rig.at(deadline(2) + 9 * SECOND), NO_ROWS);
    assert_eq!(rig.at(deadline(2) + 11 * SECOND), [0, 0]);
}

#[test]
fn the_largest_new_rows_get_what_room_there_is_and_the_others_are_counted() {
    let mut rig = with_two_keys(&ZEROS.replace("3m", "{ for: 3m, keys: 1 }"));
    send(&mut rig, 0, T0 + MINUTE, 2, 3);
    assert_eq!(rig.at(deadline(1)), [0, 3]);
    let status = rig.rule_status();
    assert_eq!((status.known_keys, status.unremembered_keys), (1, 2));
}

#[test]
fn keys_outlast_a_reload_only_if_their_rule_keeps_them() {
    let mut rig = with_two_keys(ZEROS);
    rig.reload(&ZEROS.replace("3m", "1h"));
    assert_eq!(rig.at(deadline(5) + SECOND), [0; 10]);
    rig.reload(&ZEROS.replace(", zero_rows: 3m", ""));
    rig.reload(ZEROS);
    assert_eq!(rig.at(deadline(7) + SECOND), NO_ROWS);
}

#[test]
fn zeros_go_on_after_the_clock_has_stepped_back() {
    let mut rig = with_two_keys(ZEROS);
    assert_eq!(rig.at(T0 - 60 * MINUTE), NO_ROWS);
    assert_eq!(rig.at(deadline(0) - 60 * MINUTE + SECOND), [0, 0]);
    assert_eq!(rig.at(T0 - 30 * MINUTE), [0; 4]);
}

#[test]
fn the_time_between_two_runs_gets_no_zeros() {
    let yaml = ZEROS.replace("3m", "1h");
    let saved = with_two_keys(&yaml).threads.shared.known_keys.save();
    let mut rig = Rig::new(&yaml);
    rig.at(T0 + 30 * MINUTE);
    let settings = flowfold_config::Config::parse(&yaml, ".".as_ref()).unwrap().engine;
    rig.threads.shared.known_keys.restore(&saved, &Program::new(&settings, None)).unwrap();
    rig.at(T0 + 30 * MINUTE);
    // One interval is that in which the first run ended, and the other that in which the second began.
    assert_eq!(rig.at(deadline(30) + 11 * SECOND), [0; 4]);
}

#[test]
fn metrics_have_the_latest_interval_and_no_late_rows() {
    let yaml = ZEROS.replace("zero_rows: 3m", "metrics: 10");
    let mut rig = with_two_keys(&yaml);
    let first = rig.rule_status().metrics;
    let none = Some(Default::default());
    assert!(first.is_some() && first != none);
    send(&mut rig, 0, T0, 3, 7);
    assert_eq!((rig.at(deadline(1) - 1), &rig.rule_status().metrics), (vec![7], &first));
    rig.reload(&yaml);
    assert_eq!(rig.rule_status().metrics, first);
    rig.at(deadline(1) + SECOND);
    assert_eq!(rig.rule_status().metrics, none);
    send(&mut rig, 0, T0 + MINUTE, 3, 8);
    assert_eq!((rig.at(deadline(2) - 1), rig.rule_status().metrics), (vec![8], none));
}

#[test]
fn metrics_without_an_interval_last_from_one_flush_to_the_next() {
    let mut rig = Rig::new("rules: [{ name: all, interval: none, flush: 1m, keys: [], metrics: 10 }]");
    rig.flow(0, T0, 100);
    let has_rows = [MINUTE, 2 * MINUTE - 1, 2 * MINUTE + SECOND].map(|time| {
        rig.at(T0 + time);
        rig.rule_status().metrics.unwrap() != Default::default()
    });
    assert_eq!(has_rows, [true, true, false]);
}
