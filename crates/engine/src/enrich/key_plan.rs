//! Plans the derived columns that lead from a key's source to the key.

use std::net::IpAddr;
use std::sync::Arc;

use flowfold_config::{EngineSettings, Key, KeyOutput, Literal, Map, Source, Step};
use flowfold_routes::RouteAttribute;
use flowfold_wire::{Field, ie};

use super::operation::Operation;
use super::{Derivation, Enrichment};
use crate::batch::{Batch, ColumnContent, ColumnId, ColumnSet, ValueKind};
use crate::cryptopan::CryptoPan;
use crate::rule::KeyCoding;
use crate::table::digest;

/// Where a batch has one key of a rule.
pub(crate) struct PlannedKey {
    /// The column of the key's values, or of their digests if `coding` says so.
    pub(crate) id: ColumnId,
    /// The kind of the key's values.
    pub(crate) kind: ValueKind,
    pub(crate) coding: KeyCoding,
    /// Where the value behind a digest is: in the first of these that has one.
    origins: Vec<ValueOrigin>,
}

enum ValueOrigin {
    Column(ColumnId),
    Map { indices: ColumnId, map: Arc<Map> },
    Default(Vec<u64>),
}

impl PlannedKey {
    /// Appends the value that a row's digest stands for.
    pub(crate) fn push_value(&self, batch: &Batch, row: usize, out: &mut Vec<u64>) {
        let present = |id| Some(batch.column(id)).filter(|column| !column.absent[row]);
        let push = |origin: &ValueOrigin| match origin {
            &ValueOrigin::Column(id) => {
                present(id).map(|column| out.extend(column.vectors.iter().map(|words| words[row])))
            }
            ValueOrigin::Map { indices, map } => present(*indices)
                .map(|indices| out.extend(self.kind.literal(&map.values()[indices.vectors[0][row] as usize]))),
            ValueOrigin::Default(words) => {
                out.extend(words);
                Some(())
            }
        };
        self.origins.iter().find_map(push).expect("a row with a digest has its value");
    }
}

/// The derivations of one key so far.
struct Chain<'a, 'b> {
    planner: &'a mut KeyPlanner<'b>,
    for_every_flow: bool,
    column: ColumnId,
    kind: ValueKind,
}

impl Chain<'_, '_> {
    fn add(&mut self, operation: Operation, kind: ValueKind) {
        self.add_with(Vec::new(), operation, kind);
    }

    fn add_with(&mut self, further: Vec<ColumnId>, operation: Operation, kind: ValueKind) {
        let Self { column: input, for_every_flow, .. } = *self;
        self.column = self.planner.enrichment.add(Derivation { input, further, operation, kind, for_every_flow });
        self.kind = kind;
    }

    fn add_find(&mut self, map: &Arc<Map>, further: &[Source]) {
        let further = further.iter().map(|source| self.planner.values(source, self.for_every_flow).0).collect();
        self.add_with(further, Operation::Find(map.clone()), ValueKind::Unsigned { bits: 32 });
    }

    fn add_map(&mut self, map: &Arc<Map>, further: &[Source], kind: ValueKind) {
        self.add_find(map, further);
        let number = |value: &Literal| if let &Literal::Unsigned(number) = value { Some(number) } else { None };
        match (kind, map.values().iter().map(number).collect()) {
            (ValueKind::Unsigned { .. }, Some(numbers)) => self.add(Operation::Numbers(numbers), kind),
            _ => self.add(Operation::Values(map.clone()), kind),
        }
    }

    fn add_route(&mut self, map: usize, attribute: RouteAttribute, kind: ValueKind) {
        let KeyPlanner { columns, enrichment, settings } = &mut *self.planner;
        let exporters = Source::Address { v4: ie::exporterIPv4Address, v6: ie::exporterIPv6Address };
        enrichment.exporters = columns.index(ColumnContent::of(&exporters));
        let (used, map) = (&mut enrichment.route_maps, &settings.route_maps[map]);
        let place = used.iter().position(|other| other == map).unwrap_or_else(|| {
            used.push(map.clone());
            used.len() - 1
        });
        let addresses = self.column;
        self.add(Operation::FindRoute(place), ValueKind::Unsigned { bits: 32 });
        self.add_with(vec![addresses], Operation::ReadRoute(place, attribute), kind);
    }

    fn add_step(&mut self, step: &Step, key: &Key) {
        let operation = match step {
            &Step::Mask { v4, v6 } => Operation::Mask { v4, v6 },
            &Step::Bits(bits) => Operation::Bits(bits),
            &Step::Bucket(size) => Operation::Bucket(size),
            Step::Ranges(ranges) => Operation::Ranges(ranges.clone()),
            Step::Anonymize(secret) => Operation::Anonymize(Box::new(CryptoPan::new(secret))),
            &Step::Route { map, attribute, ref fill, .. } => {
                return self.add_look_up(key, fill.as_ref(), |chain, kind| chain.add_route(map, attribute, kind));
            }
            Step::Map { map, further, fill, .. } => {
                return self.add_look_up(key, fill.as_ref(), |chain, kind| chain.add_map(map, further, kind));
            }
        };
        self.add(operation, self.kind);
    }

    /// `look_up` is told the kind that its values are to have.
    fn add_look_up(&mut self, key: &Key, fill: Option<&Field>, look_up: impl FnOnce(&mut Self, ValueKind)) {
        let Some(field) = fill else { return look_up(self, self.planner.output_kind(key)) };
        let column = self.planner.columns.index(ColumnContent::of(&Source::Element(field.clone())));
        look_up(self, self.planner.columns.kind(column));
        self.add(Operation::Fill { column, keeps_zero: key.default.is_none() }, self.kind);
    }

    /// Ends a key whose column has digests. A record's `own` value goes before it, and the `default` after it.
    fn end_in_digests(
        mut self,
        origin: ValueOrigin,
        kind: ValueKind,
        own: Option<usize>,
        default: Option<&Literal>,
    ) -> PlannedKey {
        let (digests, words) = (self.kind, self.kind.words());
        let mut origins = vec![origin];
        if let Some(own) = own {
            self.add(Operation::PreferDigest(own), digests);
            origins.insert(0, ValueOrigin::Column(ColumnId::Normalized(own)));
        }
        if let Some(default) = default.map(|default| kind.literal(default)) {
            self.add(Operation::Default(digest(&default)[..words].to_vec()), digests);
            origins.push(ValueOrigin::Default(default));
        }
        PlannedKey { id: self.column, kind, coding: KeyCoding::Digest { words }, origins }
    }

    fn end_in_values(mut self, own: Option<usize>, default: Option<&Literal>) -> Self {
        if let Some(own) = own {
            self.add(Operation::Prefer(own), self.kind);
        }
        if let Some(default) = default {
            self.add(Operation::Default(self.kind.literal(default)), self.kind);
        }
        self
    }
}

/// The map that gives a key its final value, if that is a text; its further fields; and the steps before it.
fn final_text_map(key: &Key, kind: ValueKind) -> Option<(&Arc<Map>, &[Source], &[Step])> {
    let (Step::Map { map, further, fill: None, .. }, before) = key.steps.split_last()? else { return None };
    matches!((kind, map.values().first()), (ValueKind::Bytes { .. }, None | Some(Literal::Bytes(_)))).then_some((
        map,
        &further[..],
        before,
    ))
}

/// Adds the columns that keys and fields need.
pub(crate) struct KeyPlanner<'a> {
    pub(crate) columns: &'a mut ColumnSet,
    pub(crate) enrichment: &'a mut Enrichment,
    pub(crate) settings: &'a EngineSettings,
}

impl KeyPlanner<'_> {
    pub(crate) fn key(&mut self, key: &Key, for_every_flow: bool) -> PlannedKey {
        let (mapped, default) = (self.output_kind(key), key.default.as_ref());
        if let Some((map, further, before)) = final_text_map(key, mapped) {
            // The texts' digests are worked out here once, so no flow has to copy a text.
            let (column, kind) = self.after_steps(key, before, for_every_flow);
            let own = self.own_column(key, mapped);
            let mut chain = Chain { planner: self, for_every_flow, column, kind };
            chain.add_find(map, further);
            let origin = ValueOrigin::Map { indices: chain.column, map: map.clone() };
            let digests = map.values().iter().map(|value| digest(&mapped.literal(value))[0]);
            chain.add(Operation::Numbers(digests.collect()), ValueKind::NUMBER);
            return chain.end_in_digests(origin, mapped, own, default);
        }
        let (column, kind) = match key.label() {
            Some(name) => self.normalized(ColumnContent::Label(name)),
            None => self.after_steps(key, &key.steps, for_every_flow),
        };
        let own = self.own_column(key, kind);
        let mut chain = Chain { planner: self, for_every_flow, column, kind };
        match choose_coding(key, kind, own.is_some()) {
            KeyCoding::Digest { words } => {
                chain.add(Operation::Digest, if words == 1 { ValueKind::NUMBER } else { ValueKind::V6 });
                chain.end_in_digests(ValueOrigin::Column(column), kind, own, default)
            }
            coding => PlannedKey { id: chain.end_in_values(own, default).column, kind, coding, origins: Vec::new() },
        }
    }

    /// The column of a source's values, and their kind.
    pub(crate) fn values(&mut self, source: &Source, for_every_flow: bool) -> (ColumnId, ValueKind) {
        let Source::Derived(derived) = source else { return self.normalized(ColumnContent::of(source)) };
        let key = &derived.key;
        let (column, kind) = self.after_steps(key, &key.steps, for_every_flow);
        let own = self.own_column(key, kind);
        let chain = Chain { planner: self, for_every_flow, column, kind };
        (chain.end_in_values(own, key.default.as_ref()).column, kind)
    }

    /// For a field that is a map's text, the column of its digests, which are quicker to compare, and the texts' kind.
    pub(crate) fn text_digests(&mut self, source: &Source) -> Option<(ColumnId, ValueKind)> {
        let Source::Derived(derived) = source else { return None };
        final_text_map(&derived.key, self.output_kind(&derived.key))?;
        let planned = self.key(&derived.key, true);
        Some((planned.id, planned.kind))
    }

    /// Values are folded from normalised columns. This has the enrich stage fill those that are of derived fields.
    pub(crate) fn fill_derived_columns(&mut self) {
        for column in 0..self.columns.contents.len() {
            if let ColumnContent::Source { source: source @ Source::Derived(_), .. } =
                self.columns.contents[column].clone()
            {
                let (values, _) = self.values(&source, true);
                self.enrichment.copies.push((values, column));
            }
        }
    }

    fn normalized(&mut self, content: ColumnContent) -> (ColumnId, ValueKind) {
        let column = self.columns.index(content);
        (ColumnId::Normalized(column), self.columns.kind(column))
    }

    fn after_steps(&mut self, key: &Key, steps: &[Step], for_every_flow: bool) -> (ColumnId, ValueKind) {
        let (column, kind) = self.values(&key.source, for_every_flow);
        let mut chain = Chain { planner: self, for_every_flow, column, kind };
        steps.iter().for_each(|step| chain.add_step(step, key));
        (chain.column, chain.kind)
    }

    fn output_kind(&self, key: &Key) -> ValueKind {
        match &key.output {
            KeyOutput::Field(field) => ValueKind::of(field.data_type, self.columns.text_length),
            KeyOutput::Address { .. } => ValueKind::Address,
        }
    }

    fn own_column(&mut self, key: &Key, kind: ValueKind) -> Option<usize> {
        let own = own_source(key, self.settings.enterprise).map(|source| ColumnContent::of(&source));
        own.filter(|own| own.kind(self.columns.text_length).is_within(kind)).map(|own| self.columns.index(own))
    }
}

/// `has_own` says that a record may bring the key's final value along.
fn choose_coding(key: &Key, kind: ValueKind, has_own: bool) -> KeyCoding {
    // One word tells a network's routers apart. Texts in records can be so many that it takes two.
    let is_exporter =
        matches!(key.source, Source::Address { v4, .. } if v4 == ie::exporterIPv4Address) && !key.is_looked_up();
    match (kind, key.steps.last()) {
        (ValueKind::Bytes { .. }, _) if kind.words() > 2 => KeyCoding::Digest { words: 2 },
        (ValueKind::Address, _) if is_exporter => KeyCoding::Digest { words: 1 },
        (_, Some(&Step::Mask { v4, v6 })) if !has_own => {
            let (v4, v6) = (if kind == ValueKind::V6 { 0 } else { v4 }, if kind == ValueKind::V4 { 0 } else { v6 });
            let is_masked = |default: &Literal| match default {
                Literal::Address(IpAddr::V4(address)) => address.to_bits().unbounded_shl(v4.into()) == 0,
                Literal::Address(IpAddr::V6(address)) => address.to_bits().unbounded_shl(v6.into()) == 0,
                _ => false,
            };
            let is_short = v6 <= 64 && key.default.as_ref().is_none_or(is_masked);
            if is_short { KeyCoding::Prefix { v4: v4.into(), v6: v6.into() } } else { KeyCoding::Full }
        }
        _ => KeyCoding::Full,
    }
}

/// Where a key's output is one of flowfold's own elements, an earlier aggregation may have filled it in already.
fn own_source(key: &Key, enterprise: u32) -> Option<Source> {
    let source = match &key.output {
        KeyOutput::Address { v4: Some(v4), v6: Some(v6) } => {
            return (v4.address.element.enterprise == enterprise)
                .then_some(Source::Address { v4: v4.address.element, v6: v6.address.element });
        }
        KeyOutput::Address { v4, v6 } => &v4.as_ref().or(v6.as_ref())?.address,
        KeyOutput::Field(field) => field,
    };
    let is_source = matches!(&key.source, Source::Element(field) if field.element == source.element);
    (source.element.enterprise == enterprise && !is_source).then(|| Source::Element(source.clone()))
}
