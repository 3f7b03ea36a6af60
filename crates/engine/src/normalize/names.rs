//! Fills the columns of announced names, from each record's number and the names that its set came with.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::ops::Range;

use flowfold_config::AnnouncedName;
use flowfold_wire::ie;
use foldhash::fast::FixedState;

use super::chunk::RecordChunk;
use super::direction::Direction;
use crate::batch::{Column, Fit, ValueKind};
use crate::decode::{DataSet, FoundName, KnownNames, NameKind, NameReference, NameScopeFields, name_text};
use crate::{Count, Counters};

/// This holds the busy interfaces of some hundred routers.
const CACHE_BITS: u32 = 14;

/// How one column of names is loaded from the records of one template.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct NameLoad {
    kind: NameKind,
    number: Option<usize>,
    /// The field in which a record has the name itself.
    carried: Option<usize>,
    scope: NameScopeFields,
    /// Whether a placeholder stands in for a name that the flow's own domain has not announced.
    is_label: bool,
}

impl NameLoad {
    pub(super) fn new(name: AnnouncedName, is_label: bool, direction: Direction<'_>) -> Option<Self> {
        let kind = NameKind::of(name);
        let number = direction.find(name.number());
        let carried = direction.find(ie::applicationName).filter(|_| kind == NameKind::Application);
        let scope = NameScopeFields::of(direction.template);
        number.or(carried).map(|_| Self { kind, number, carried, scope, is_label })
    }
}

/// All that a look-up's result depends on.
#[derive(Clone, Copy, PartialEq)]
struct NameQuery {
    reference: NameReference,
    stamp: u64,
    is_label: bool,
}

#[derive(Clone, Copy)]
struct CachedName {
    query: NameQuery,
    fit: Fit,
    is_borrowed: bool,
}

/// One shard's latest look-ups, each in the one slot that its hash picks. It takes no memory until it is used.
#[derive(Default)]
pub(super) struct NameCache {
    slots: Vec<Option<CachedName>>,
    /// Each slot's text, as a column has it. All columns of names are of one kind.
    words: Vec<u64>,
}

impl NameCache {
    pub(super) fn fill(
        &mut self,
        load: &NameLoad,
        (set, chunk): (&DataSet<'_>, &RecordChunk<'_>),
        column: &mut Column,
        rows: Range<usize>,
        counters: &Counters,
    ) {
        let width = column.vectors.len();
        self.slots.resize(1 << CACHE_BITS, None);
        self.words.resize(width << CACHE_BITS, 0);
        let (names, exporter) = (&set.session.names, set.session.origin.exporter_id());
        let message = (set.session.origin.address(), set.context.header.domain);
        let seed = FixedState::default().hash_one((exporter, load.kind, load.is_label));
        let (mut cut, mut unfit, mut borrowed) = (0, 0, 0);
        for (record, row) in rows.enumerate() {
            let field = |field| chunk.field_bytes(field, record);
            if let Some(text) = load.carried.map(|at| name_text(field(at))).filter(|text| !text.is_empty()) {
                cut += usize::from(column.set_with(row, |kind, words| kind.read(text.as_bytes(), words)) == Fit::Cut);
                continue;
            }
            let bytes = load.number.map_or(&[][..], field);
            let Some(number) = load.kind.number(bytes) else {
                unfit += usize::from(!bytes.is_empty());
                column.set_absent(row..row + 1);
                continue;
            };
            let reference = NameReference { exporter, key: load.scope.key((load.kind, number), message, field) };
            let query = NameQuery { reference, stamp: names.stamp(), is_label: load.is_label };
            let slot = query.slot(seed);
            let words = &mut self.words[slot * width..][..width];
            let cached = match &mut self.slots[slot] {
                Some(cached) if cached.query == query => cached,
                other => other.insert(query.answer(names, column.kind, words)),
            };
            if cached.fit == Fit::Empty {
                column.set_absent(row..row + 1);
                continue;
            }
            column.vectors.iter_mut().zip(words).for_each(|(vector, word)| vector[row] = *word);
            cut += usize::from(cached.fit == Fit::Cut);
            borrowed += usize::from(cached.is_borrowed);
        }
        counters.add(Count::CutText, cut);
        counters.add(Count::UnfitValues, unfit);
        counters.add(Count::BorrowedNames, borrowed);
    }
}

impl NameQuery {
    /// The golden ratio spreads a run of numbers evenly over the slots.
    #[inline(always)]
    fn slot(&self, seed: u64) -> usize {
        let key = self.reference.key;
        let scope = (key.original[1] ^ u64::from(key.domain) << 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let sum = seed.wrapping_add(scope).wrapping_add(key.number);
        (sum.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CACHE_BITS)) as usize
    }

    #[cold]
    fn answer(self, names: &KnownNames, kind: ValueKind, words: &mut [u64]) -> CachedName {
        let (text, is_borrowed): (Cow<'_, [u8]>, _) = match names.find(self.reference.key) {
            Some(FoundName::Exact(name)) => (name.as_bytes().into(), false),
            // The flow's own domain may yet announce a name before the interval closes.
            _ if self.is_label => (self.reference.placeholder().to_vec().into(), false),
            Some(FoundName::Borrowed(name)) => (name.as_bytes().into(), true),
            None => (Cow::default(), false),
        };
        CachedName { query: self, fit: kind.read(&text, words), is_borrowed }
    }
}
