//! The keys that `zero_rows` remembers, and their stored form.

use flowfold_engine::{ClosedInterval, KnownKeys};

use crate::rig::{MINUTE, Rig, T0};

const RULE: &str = "rules: [{ name: links, interval: 1m, keys: [exporterIPAddress, ingressInterface], \
                    values: [octetDeltaCount], zero_rows: 2m }]";

fn learn(rig: &mut Rig, known: &KnownKeys, minute: u64, interface: u64) {
    rig.flows(0, &[[minute * MINUTE, minute * MINUTE, interface, 0, 1]]);
    let (_, tables) = rig.close().pop_first().unwrap();
    assert_eq!(known.learn(&rig.closed(tables)), 0);
}

/// The rows of zeros in this minute, without their times.
fn zeros(rig: &Rig, known: &KnownKeys, minute: u64) -> Vec<Vec<u64>> {
    let (rule, context) = (rig.program.rules().next().unwrap(), &rig.context);
    let zero_rows = known.zero_rows(&rule.aggregation, T0 + minute * MINUTE, &context.pool);
    let closed = ClosedInterval::new(&rule.aggregation, Vec::new(), &context.pool, &context.counters);
    rig.merge(rule.id(), closed.with_zero_rows(zero_rows)).0.into_iter().map(|row| row[2..].to_vec()).collect()
}

fn sample() -> Vec<u8> {
    let hex = include_str!("../known-keys-v1.hex").trim();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn rows_that_leave_early_in_any_order_give_zeros_only_after_their_traffic() {
    let (mut rig, known) = (Rig::new(RULE), KnownKeys::default());
    for minute in [20, 1, 7, 4] {
        learn(&mut rig, &known, minute, 5);
    }
    let with_zeros = Vec::from_iter((0..30).filter(|&minute| !zeros(&rig, &known, minute).is_empty()));
    // A further row of zeros beside an early row changes no sum.
    assert_eq!(with_zeros, [1, 2, 3, 4, 5, 6, 8, 9, 21, 22]);
}

#[test]
fn version_1_is_written_and_read() {
    let (mut rig, known) = (Rig::new(RULE), KnownKeys::default());
    known.note_uptime(&rig.program.rules().next().unwrap().aggregation, T0, T0 + MINUTE);
    learn(&mut rig, &known, 0, 5);
    assert_eq!(known.save(), sample());

    let restored = KnownKeys::default();
    restored.restore(&sample(), &rig.program).unwrap();
    assert!(restored.revision() > 0);
    assert_eq!(zeros(&rig, &restored, 1), [[0xc000_0201, 5, 0]]);
    assert_eq!(restored.first_unclosed(&rig.program.rules().next().unwrap().aggregation), Some(T0));
}

#[test]
fn the_keys_of_a_changed_rule_are_left_out() {
    let (rig, known) = (Rig::new(&RULE.replace("links", "ports")), KnownKeys::default());
    known.restore(&sample(), &rig.program).unwrap();
    assert_eq!(known.save(), KnownKeys::default().save());
}

#[test]
fn damage_is_refused_or_harmless() {
    let (rig, sample) = (Rig::new(RULE), sample());
    let known = KnownKeys::default();
    assert!(known.restore(&[2, 0], &rig.program).unwrap_err().contains("version 2"));
    for at in 0..sample.len() {
        assert!(known.restore(&sample[..at], &rig.program).unwrap_err().contains("damaged"));
        for octet in [0, 1, 0x7f, 0xff] {
            let mut damaged = sample.clone();
            damaged[at] = octet;
            if known.restore(&damaged, &rig.program).is_ok() {
                assert!(zeros(&rig, &known, 1).len() <= 1);
            }
        }
    }
}
