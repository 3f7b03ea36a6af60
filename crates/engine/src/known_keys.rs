//! What rules with `zero_rows` remember from one interval to the next, and its stored form.
//!
//! The stored form is made of LEB128 numbers: the version and the number of rules, and for each rule its identity, the
//! words of its full key, its unclosed times, the number of its keys, and each key with its stretches of traffic. A list
//! of times is its length, and then each start and length.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowfold_config::ZeroRows;
use parking_lot::Mutex;

use crate::merge::{ClosedInterval, KeyHistory};
use crate::program::Program;
use crate::rule::{Aggregation, IntervalBounds, IntervalTables, interval_at};
use crate::table::Pool;
use crate::varint::{put, put_all, take, take_as};

const VERSION: u64 = 1;

#[derive(Default)]
struct RuleMemory {
    history: KeyHistory,
    /// The runs of intervals in which the mediator has been up, and which have not had their zeros, earliest first.
    unclosed: Vec<IntervalBounds>,
}

/// The known keys of all rules. Its methods do nothing for a rule without `zero_rows`.
#[derive(Default)]
pub struct KnownKeys {
    /// The rules are here by their identities, which a reload and a restart keep.
    rules: Mutex<BTreeMap<u64, RuleMemory>>,
    revision: AtomicU64,
}

impl KnownKeys {
    fn with<T: Default>(&self, rule: &Aggregation, work: impl FnOnce(&mut RuleMemory, &ZeroRows) -> T) -> T {
        let Some(settings) = &rule.rule.zero_rows else { return T::default() };
        work(self.rules.lock().entry(rule.identity.hash).or_default(), settings)
    }

    fn note_change(&self) {
        self.revision.fetch_add(1, Relaxed);
    }

    /// This rises whenever [`Self::save`] would give something new.
    pub fn revision(&self) -> u64 {
        self.revision.load(Relaxed)
    }

    /// Forgets the rules for which `program` has no `zero_rows`.
    pub fn keep_rules_of(&self, program: &Program) {
        let mut rules = self.rules.lock();
        if rules.extract_if(.., |&identity, _| rule_of(program, identity).is_none()).count() > 0 {
            self.note_change();
        }
    }

    /// How many keys a rule knows.
    pub fn count(&self, rule: &Aggregation) -> u64 {
        self.with(rule, |memory, _| memory.history.keys.len() as u64)
    }

    /// Notes the keys of an interval's rows, or of some of them. Returns how many there was no room for.
    pub fn learn(&self, closed: &ClosedInterval<'_>) -> u64 {
        self.with(closed.aggregation, |memory, settings| {
            self.note_change();
            memory.history.learn(closed, settings)
        })
    }

    /// The zeros of the interval with this start, if there are any. Call it for a rule's intervals in their order.
    pub fn zero_rows(&self, rule: &Aggregation, start: u64, pool: &Arc<Pool>) -> Option<IntervalTables> {
        self.with(rule, |memory, settings| {
            self.note_change();
            memory.history.zero_rows(rule, start, settings, pool)
        })
    }

    /// The start of the first interval from `start` on in which some key is known.
    pub fn next_known(&self, rule: &Aggregation, start: u64) -> Option<u64> {
        self.with(rule, |memory, settings| memory.history.next_known(start, settings))
    }

    /// The start of the latest interval in which the rule has had rows, whether or not there was room for their keys.
    pub fn last_traffic(&self, rule: &Aggregation) -> Option<u64> {
        self.with(rule, |memory, _| memory.history.last_traffic)
    }

    /// Notes that the mediator has been up for the times from `since` to `now`.
    pub fn note_uptime(&self, rule: &Aggregation, since: u64, now: u64) {
        self.with(rule, |RuleMemory { unclosed, .. }, _| {
            let current = interval_at(&rule.rule.interval, now);
            if unclosed.last().is_some_and(|last| last.end == current.end) {
                return;
            }
            // Whatever lies in the future was noted before the clock stepped back.
            unclosed.retain(|run| run.start <= now);
            let start = interval_at(&rule.rule.interval, since).start;
            match unclosed.last_mut() {
                Some(last) if last.end >= start => last.end = current.end,
                _ => unclosed.push(IntervalBounds { start, end: current.end }),
            }
            self.note_change();
        });
    }

    /// Notes that the clock has stepped back into an interval that had closed, and which has this start.
    pub fn step_back(&self, rule: &Aggregation, start: u64) {
        self.with(rule, |memory, _| {
            self.note_change();
            memory.history.step_back(start);
            memory.unclosed.clear();
        });
    }

    /// The start of the earliest interval in which the mediator has been up, and which has not had its zeros.
    pub fn first_unclosed(&self, rule: &Aggregation) -> Option<u64> {
        self.with(rule, |memory, _| memory.unclosed.first().map(|run| run.start))
    }

    /// Notes that an interval needs no more zeros. Returns whether it was the one that [`Self::first_unclosed`] gave.
    pub fn close(&self, rule: &Aggregation, start: u64) -> bool {
        self.with(rule, |RuleMemory { unclosed, .. }, _| {
            let is_first = unclosed.first().is_some_and(|run| run.start == start);
            let end = rule.interval_end(start);
            unclosed.retain(|run| run.end > end);
            unclosed.iter_mut().for_each(|run| run.start = run.start.max(end));
            self.note_change();
            is_first
        })
    }

    pub fn save(&self) -> Vec<u8> {
        let rules = self.rules.lock();
        let mut out = Vec::new();
        put_all(&mut out, &[VERSION, rules.len() as u64]);
        for (&identity, RuleMemory { history, unclosed }) in rules.iter() {
            put_all(&mut out, &[identity, history.keys.keys().next().map_or(0, |key| key.len() as u64)]);
            put_times(&mut out, unclosed);
            put(&mut out, history.keys.len() as u64);
            for (key, stretches) in &history.keys {
                put_all(&mut out, key);
                put_times(&mut out, stretches);
            }
        }
        out
    }

    /// Takes what [`Self::save`] gave, for the rules that `program` has too. After an error nothing has changed.
    pub fn restore(&self, mut bytes: &[u8], program: &Program) -> Result<(), String> {
        let rest = &mut bytes;
        if let Some(version) = take(rest).filter(|&version| version != VERSION) {
            return Err(format!("the known keys have version {version}, and this release reads only {VERSION}"));
        }
        let rules = take_rules(rest, program).filter(|_| rest.is_empty()).ok_or("the known keys are damaged")?;
        *self.rules.lock() = rules;
        self.note_change();
        Ok(())
    }
}

fn rule_of(program: &Program, identity: u64) -> Option<&Aggregation> {
    let mut rules = program.rules().map(|rule| &*rule.aggregation);
    rules.find(|rule| rule.identity.hash == identity && rule.rule.zero_rows.is_some())
}

fn put_times(out: &mut Vec<u8>, times: &[IntervalBounds]) {
    put(out, times.len() as u64);
    times.iter().for_each(|time| put_all(out, &[time.start, time.end - time.start]));
}

fn take_times(rest: &mut &[u8]) -> Option<Vec<IntervalBounds>> {
    let time = |rest: &mut &[u8]| {
        let start = take(rest)?;
        Some(IntervalBounds { start, end: start.checked_add(take(rest)?)? })
    };
    let mut times: Vec<_> = (0..take(rest)?).map(|_| time(rest)).collect::<Option<_>>()?;
    times.shrink_to_fit();
    times.is_sorted_by(|one, next| one.end <= next.start).then_some(times)
}

fn take_rules(rest: &mut &[u8], program: &Program) -> Option<BTreeMap<u64, RuleMemory>> {
    let mut rules = BTreeMap::new();
    for _ in 0..take(rest)? {
        let (identity, words): (_, usize) = (take(rest)?, take_as(rest)?);
        let rule = rule_of(program, identity);
        let mut memory = RuleMemory { unclosed: take_times(rest)?, ..RuleMemory::default() };
        for _ in 0..take(rest)? {
            let key: Box<[u64]> = (0..words).map(|_| take(rest)).collect::<Option<_>>()?;
            let stretches = take_times(rest).filter(|stretches| !stretches.is_empty())?;
            if let Some(rule) = rule {
                (words == rule.full_size.key).then_some(())?;
                memory.history.stretches += stretches.len();
                memory.history.keys.insert(key, stretches);
            }
        }
        rules.extend(rule.map(|_| (identity, memory)));
    }
    Some(rules)
}
