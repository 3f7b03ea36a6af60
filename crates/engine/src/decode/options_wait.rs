//! Holds a session's flows back while the options that they need may be on their way: a sampling rate or a boot time.

use std::sync::Arc;

use flowfold_config::EngineSettings;
use flowfold_wire::{ie, read_unsigned};

use super::announce::{Applies, ScopeKey};
use super::bound_template::BoundTemplate;
use super::data_set::{DataSet, DataSets};
use super::sampling::{Rate, RateFields};
use super::session::SessionMetadata;

const BOOT_TIME_MILLIS: u64 = 60_000;
const EXPECTED_RATE_MILLIS: u64 = 10_000;
/// Exporters send their options along with their templates.
const RATE_AFTER_TEMPLATE_MILLIS: u64 = 500;
/// How far a file is read ahead for a rate of which there is no sign.
const READ_AHEAD_BYTES: usize = 1 << 20;
/// How many sets are searched for flows that lack a rate, after each change of what has been announced.
const SETS_SEARCHED: usize = 64;
const MOST_NEEDS: usize = 64;

/// When flows wait for a sampling rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateWait {
    Never,
    /// Only while there is a sign that it will come.
    WhenExpected,
    /// In files, also without a sign, while all sessions together hold less than this many octets.
    Always {
        read_ahead: usize,
    },
}

impl RateWait {
    /// Reads ahead as far as `limits.waiting_memory` allows.
    pub const ALWAYS: Self = Self::Always { read_ahead: usize::MAX };

    pub fn of(settings: &EngineSettings) -> Self {
        if !settings.normalize.scale_sampling && !settings.rules.iter().any(|rule| rule.passthrough) {
            Self::Never
        } else if settings.deduplicate.is_some() || settings.correlate.is_some() {
            // Waiting changes which exporter is the first to report a flow.
            Self::WhenExpected
        } else {
            Self::ALWAYS
        }
    }

    pub fn reading_ahead(self, octets: usize) -> Self {
        if let Self::Always { .. } = self { Self::Always { read_ahead: octets } } else { self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lack {
    Rate { key: ScopeKey, names_selector: bool },
    BootTime { outdated: u64 },
}

/// A record that stands for all those which lack the same.
struct Need {
    lack: Lack,
    bound: Arc<BoundTemplate>,
    record: Vec<u8>,
    /// The best rate that the record has got so far.
    rate: Applies<Rate>,
    /// A need stays listed when it is met, so that it is not added again.
    is_met: bool,
}

impl Need {
    fn is_of_rate(&self) -> bool {
        matches!(self.lack, Lack::Rate { .. })
    }

    /// Looks the record up in a newer binding. Returns whether that has more for it.
    fn gains_from(&mut self, newer: &BoundTemplate) -> bool {
        let field = |at| newer.template.field_of_first(&self.record, at);
        if let Lack::BootTime { outdated } = self.lack {
            self.is_met = newer.boot_time(outdated, field).is_some();
            return self.is_met;
        }
        let rate = newer.rate(field);
        let gains = rate.is_better_than(self.rate);
        if gains {
            (self.rate, self.is_met) = (rate, rate.is_settled());
        }
        gains
    }
}

#[derive(Default)]
struct HeldFlows {
    since: u64,
    sets: DataSets<'static>,
    needs: Vec<Need>,
    waited_for_template: bool,
}

/// What decides how long flows wait.
pub(super) struct WaitTerms<'a> {
    pub(super) metadata: &'a SessionMetadata,
    pub(super) now: u64,
    /// In files, the longest that a rate may follow its flows. This is `None` for live input.
    pub(super) file_limit: Option<u64>,
    pub(super) rate_wait: RateWait,
    /// The octets that all of the decoder's sessions hold.
    pub(super) all_held: usize,
    pub(super) force: bool,
}

#[derive(Default)]
pub(super) struct WaitOutcome {
    /// The flows, if their wait is over.
    pub(super) released: Option<DataSets<'static>>,
    /// Whether flows got a rate that came later than they would wait for it live.
    pub(super) got_later_rate: bool,
    /// Whether flows go on with no rate at all.
    pub(super) lack_rate: bool,
    /// Whether the rate for those has come, but too late.
    pub(super) missed_rate: bool,
}

#[derive(Default)]
pub(super) struct OptionsWait {
    held: Option<Box<HeldFlows>>,
    sets_to_search: usize,
    /// A bit for each selector that flows have named since the last change, by the last octet of its id.
    selectors_seen: [u64; 4],
    /// Many devices never announce these, so flows wait in vain only once.
    has_given_up_rate: bool,
    has_given_up_boot_time: Option<u64>,
}

impl OptionsWait {
    #[inline]
    pub(super) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    pub(super) fn memory(&self) -> usize {
        self.held.as_ref().map_or(0, |held| held.sets.memory())
    }

    /// Call it when the session's templates or the exporter's announcements have changed.
    pub(super) fn note_change(&mut self) {
        (self.sets_to_search, self.selectors_seen) = (SETS_SEARCHED, [0; 4]);
    }

    /// Has a set searched if it names a selector that flows have not named before, whose rate may be yet to come.
    #[inline]
    pub(super) fn note_selectors(&mut self, set: &DataSet<'_>, field: usize) {
        let template = set.template;
        let mut note = |record| {
            let id = template.field_of_first(record, field).last().map_or(0, |&octet| usize::from(octet));
            let (word, bit) = (&mut self.selectors_seen[id / 64], 1 << (id % 64));
            if *word & bit == 0 {
                *word |= bit;
                self.sets_to_search = self.sets_to_search.max(1);
            }
        };
        if template.is_fixed() {
            set.bytes.chunks_exact(template.shortest).take(set.records).for_each(note);
        } else {
            note(set.bytes);
        }
    }

    /// Call it when there is a new reason to expect options.
    pub(super) fn expect_options(&mut self) {
        (self.has_given_up_rate, self.has_given_up_boot_time) = (false, None);
        self.note_change();
    }

    /// Call it when the exporter has said that it does not sample.
    pub(super) fn give_up_rate(&mut self) {
        self.has_given_up_rate = true;
        if let Some(held) = &mut self.held {
            held.needs.retain(|need| !need.is_of_rate());
        }
    }

    /// Whether [`Self::hold`] can have anything to do.
    #[inline(always)]
    pub(super) fn may_hold(&self, lacks_boot_time: bool, outdated: u64) -> bool {
        self.held.is_some()
            || self.sets_to_search > 0
            || lacks_boot_time && self.has_given_up_boot_time != Some(outdated)
    }

    /// Keeps a set of flows if it lacks something, or if earlier ones wait. Returns whether it did.
    #[cold]
    pub(super) fn hold(
        &mut self,
        set: &DataSet<'_>,
        lacks_boot_time: bool,
        rate_wait: RateWait,
        is_late: bool,
    ) -> bool {
        let outdated = set.context.outdated_boot_time;
        if lacks_boot_time && self.has_given_up_boot_time != Some(outdated) {
            self.add_need(set, Lack::BootTime { outdated }, set.bytes);
        }
        let device = &set.session.device;
        let is_set = device.sampling_rate.or(device.default_sampling_rate).is_some();
        if self.sets_to_search > 0 || self.held.is_some() {
            self.sets_to_search = self.sets_to_search.saturating_sub(1);
            let has_options = set.context.header.version.has_templates();
            if rate_wait != RateWait::Never && has_options && !is_set && !self.has_given_up_rate {
                self.find_lacking_rates(set);
            }
        }
        let Some(held) = &mut self.held else { return false };
        held.waited_for_template |= is_late;
        held.sets.push_copy(set);
        true
    }

    fn find_lacking_rates(&mut self, set: &DataSet<'_>) {
        let rates = set.bound.rates();
        if rates.constant().is_some_and(Applies::is_settled) || RateFields::of(set.template).states_rate() {
            return;
        }
        let selectors = [ie::samplerId, ie::selectorId, ie::selectionSequenceId].map(|id| set.template.find_number(id));
        let mut fields = Vec::new();
        let mut rest = set.bytes;
        for _ in 0..if rates.constant().is_some() { 1 } else { set.records } {
            let Some(next) = set.template.definition.split_record(rest, &mut fields) else { break };
            if !rates.find(|at| fields[at]).is_settled() {
                let names_selector = selectors.iter().flatten().any(|&at| read_unsigned(fields[at]) != 0);
                self.add_need(set, Lack::Rate { key: rates.key(|at| fields[at]), names_selector }, rest);
            }
            rest = next;
        }
    }

    /// `records` begin with the record that has the need.
    fn add_need(&mut self, set: &DataSet<'_>, lack: Lack, records: &[u8]) {
        let held =
            self.held.get_or_insert_with(|| Box::new(HeldFlows { since: set.context.arrival, ..Default::default() }));
        let is_known = |need: &Need| need.lack == lack && Arc::ptr_eq(&need.bound, set.bound);
        if held.needs.len() < MOST_NEEDS && !held.needs.iter().any(is_known) {
            let rest = set.template.definition.split_record(records, &mut Vec::new()).unwrap_or_default();
            let record = records[..records.len() - rest.len()].to_vec();
            let rate = set.bound.rate(|at| set.template.field_of_first(&record, at));
            held.needs.push(Need { lack, bound: set.bound.clone(), record, rate, is_met: false });
        }
    }

    /// Call it for a set that has waited for its template, whose wait for options begins only now.
    pub(super) fn restart_clock(&mut self, now: u64) {
        if let Some(held) = &mut self.held {
            held.since = now;
        }
    }

    /// Gives the held flows what has been announced for them, and ends their wait if they have all that they need or
    /// have waited long enough. `rebind` binds a template anew.
    pub(super) fn update(
        &mut self,
        terms: &WaitTerms<'_>,
        mut rebind: impl FnMut(&BoundTemplate) -> Arc<BoundTemplate>,
    ) -> WaitOutcome {
        let mut outcome = WaitOutcome::default();
        let Some(held) = &mut self.held else { return outcome };
        let waited = if terms.file_limit.is_some() {
            terms.now.saturating_sub(held.since)
        } else {
            terms.now.abs_diff(held.since)
        };
        // A rate that comes much later in a file says that sampling has begun, and nothing of the flows before it.
        let takes_rates = terms.file_limit.is_none_or(|limit| waited <= limit);
        let (mut gains_rate, mut gains_time) = (false, false);
        for need in held.needs.iter_mut().filter(|need| !need.is_met && (takes_rates || !need.is_of_rate())) {
            let gains = need.gains_from(&rebind(&need.bound));
            *(if need.is_of_rate() { &mut gains_rate } else { &mut gains_time }) |= gains;
        }
        outcome.got_later_rate = gains_rate && waited > EXPECTED_RATE_MILLIS;
        let is_pending =
            |need: &Need| !need.is_met && (takes_rates || !need.is_of_rate()) && held.is_patient(need, waited, terms);
        let is_over = terms.force || !held.needs.iter().any(is_pending);
        // At the end, flows that no need stands for get their turn.
        let rates = gains_rate || is_over && takes_rates && !self.has_given_up_rate;
        if rates || gains_time || is_over {
            held.sets
                .replace_bindings(|bound| Arc::new(bound.completed_by(&rebind(bound), rates, gains_time || is_over)));
        }
        for need in held.needs.extract_if(.., |need| !need.is_met && (is_over || need.is_of_rate() && !takes_rates)) {
            if let Lack::BootTime { outdated } = need.lack {
                self.has_given_up_boot_time = Some(outdated);
            } else {
                self.has_given_up_rate = true;
                let is_sampling = rebind(&need.bound).is_sampling();
                outcome.lack_rate |= !is_sampling;
                outcome.missed_rate |=
                    is_sampling && !takes_rates && need.rate == Applies::Nothing && !need.bound.is_sampling();
            }
        }
        WaitOutcome { released: self.held.take_if(|_| is_over).map(|held| held.sets), ..outcome }
    }
}

impl HeldFlows {
    /// Whether it is worth waiting longer for `need`.
    fn is_patient(&self, need: &Need, waited: u64, terms: &WaitTerms<'_>) -> bool {
        let is_file = terms.file_limit.is_some();
        let mut options = terms.metadata.templates.values().filter(|template| template.definition.scope.is_some());
        match need.lack {
            Lack::BootTime { .. } if is_file => true,
            Lack::BootTime { outdated } => {
                waited <= BOOT_TIME_MILLIS
                    && (outdated != 0
                        || options.any(|template| template.find(ie::systemInitTimeMilliseconds).is_some()))
            }
            Lack::Rate { names_selector, .. } => {
                let reads_ahead = is_file
                    && matches!(terms.rate_wait, RateWait::Always { read_ahead } if terms.all_held < read_ahead)
                    && self.sets.memory() < READ_AHEAD_BYTES;
                let follows_template = self.waited_for_template && waited <= RATE_AFTER_TEMPLATE_MILLIS;
                let is_in_time = is_file || waited <= EXPECTED_RATE_MILLIS;
                let is_unannounced =
                    names_selector && need.bound.rates().constant().is_none_or(|all| all.value().is_none());
                reads_ahead
                    || follows_template
                    || is_in_time && (is_unannounced || options.any(|template| RateFields::of(template).states_rate()))
            }
        }
    }
}
