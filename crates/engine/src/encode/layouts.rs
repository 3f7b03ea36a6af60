//! A rule's output templates: one for each mix of IP versions and absent values that its rows turn out to have.

use std::sync::Arc;

use flowfold_config::{EngineSettings, Function, Interval, KeyOutput, Rule};
use flowfold_wire::{Field, Layout, Records, Stream, ie};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::{leading, metadata};
use crate::own_elements::OwnElements;

/// Which of a rule's templates a row needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct TemplateVariant {
    /// A bit for each key, which is set if the key is an IPv6 address.
    pub(super) v6_keys: u64,
    /// A bit for each value, which is set if the value is absent.
    pub(super) absent_values: u64,
    /// Whether this is a row that `having` and `top` fold others into, which has only the keys of `top.per`.
    pub(super) remainder: bool,
    /// Whether the row says if it is a part.
    pub(super) is_marked: bool,
}

/// Where a field's value comes from.
#[derive(Clone, Copy, Debug)]
pub(super) enum FieldSource {
    /// The row's start for 0, and its end for 1.
    Time(usize),
    Key(usize),
    Constant(u64),
    Value(usize),
    RemainderRows,
    IsPart,
}

pub(super) struct RowTemplate {
    pub(super) layout: Arc<Layout>,
    pub(super) sources: Vec<FieldSource>,
}

pub(crate) struct Layouts {
    stream: Arc<Stream>,
    pub(crate) marked_stream: Arc<Stream>,
    own: OwnElements,
    is_scaled: bool,
    /// The options records that go with every template of the rule.
    of_rule: Vec<Records>,
    templates: Mutex<HashMap<TemplateVariant, Arc<RowTemplate>>>,
    pub(crate) partial: Arc<Layout>,
}

/// The fields of one variant or, for `None`, of all variants together. `is_scaled` says that the counters have been
/// multiplied by their sampling rates.
fn sources(
    rule: &Rule,
    own: OwnElements,
    is_scaled: bool,
    variant: Option<TemplateVariant>,
) -> Vec<(Field, FieldSource)> {
    let times = [ie::flowStartMilliseconds, ie::flowEndMilliseconds].into_iter().enumerate();
    let times = times.take(if rule.interval == Interval::None { 0 } else { 1 + usize::from(rule.export_end) });
    let mut sources: Vec<_> = times.map(|(which, element)| (Field::of(element), FieldSource::Time(which))).collect();
    let is_remainder = variant.is_some_and(|variant| variant.remainder);
    for (index, key) in rule.keys.iter().enumerate().filter(|&(index, _)| !is_remainder || rule.groups_by(index)) {
        let outputs = match (&key.output, variant) {
            (KeyOutput::Field(field), _) => {
                sources.push((field.clone(), FieldSource::Key(index)));
                continue;
            }
            (KeyOutput::Address { v4: Some(v4), v6: Some(v6) }, Some(variant)) => {
                [Some(if variant.v6_keys >> index & 1 == 1 { v6 } else { v4 }), None]
            }
            (KeyOutput::Address { v4, v6 }, _) => [v4.as_ref(), v6.as_ref()],
        };
        for output in outputs.into_iter().flatten() {
            sources.push((output.address.clone(), FieldSource::Key(index)));
            sources.extend(
                output
                    .prefix_length
                    .iter()
                    .map(|(field, length)| (field.clone(), FieldSource::Constant((*length).into()))),
            );
        }
    }
    let absent = variant.map_or(0, |variant| variant.absent_values);
    let values = rule.values.iter().enumerate().filter(|(index, _)| absent >> index & 1 == 0);
    sources.extend(values.map(|(index, value)| (value.output.clone(), FieldSource::Value(index))));
    if is_remainder || (variant.is_none() && rule.has_remainder()) {
        sources.push((own.remainder(), FieldSource::RemainderRows));
    }
    if variant.is_some_and(|variant| variant.is_marked) {
        sources.push((own.part(), FieldSource::IsPart));
    }
    for (field, _) in sources.iter_mut().filter(|_| is_scaled) {
        field.element = own.for_sampling(field.element).unwrap_or(field.element);
    }
    sources
}

impl Layouts {
    pub(crate) fn new(rule: &Rule, settings: &EngineSettings) -> Self {
        let own = OwnElements::new(settings.enterprise);
        let is_scaled = settings.normalize.scale_sampling;
        // Under `as`, an address has one name in both versions, and comes twice here.
        let columns: Vec<_> = if rule.passthrough {
            leading::leading_fields().collect()
        } else {
            sources(rule, own, is_scaled, None).into_iter().map(|(field, _)| field).collect()
        };
        let marked = columns.iter().cloned().chain((!rule.passthrough).then(|| own.part())).collect();
        let [stream, marked_stream] = [columns, marked]
            .map(|columns| Arc::new(Stream { rule: Some(rule.name.clone()), domain: rule.domain, columns }));
        let partial = Layout { stream: stream.clone(), fields: vec![own.partial()], ..Layout::default() };
        let of_rule = metadata::of_rule(&stream, rule, &settings.rules, own);
        Self { stream, marked_stream, own, is_scaled, of_rule, templates: Mutex::default(), partial: Arc::new(partial) }
    }

    pub(crate) fn stream(&self) -> &Arc<Stream> {
        &self.stream
    }

    /// A layout of this rule, with the options records that go with it and with `more`.
    pub(super) fn layout(
        &self,
        fields: Vec<Field>,
        key_fields: usize,
        more: impl IntoIterator<Item = Records>,
    ) -> Arc<Layout> {
        let mut described: Vec<_> =
            fields.iter().chain(self.of_rule.iter().flat_map(|records| &records.layout.fields)).collect();
        described.sort_by_key(|field| field.element);
        described.dedup_by_key(|field| field.element);
        let types = metadata::types(&self.stream, described, self.own);
        let options = types.into_iter().chain(self.of_rule.iter().cloned()).chain(more).collect();
        Arc::new(Layout { stream: self.stream.clone(), fields, key_fields, options, ..Layout::default() })
    }

    pub(super) fn template(&self, rule: &Rule, variant: TemplateVariant) -> Arc<RowTemplate> {
        const MOST_TEMPLATES: usize = 4096;
        let mut templates = self.templates.lock();
        if templates.len() >= MOST_TEMPLATES {
            templates.clear();
        }
        templates.entry(variant).or_insert_with(|| Arc::new(self.make_template(rule, variant))).clone()
    }

    fn make_template(&self, rule: &Rule, variant: TemplateVariant) -> RowTemplate {
        let (mut fields, mut sources): (Vec<_>, Vec<_>) =
            sources(rule, self.own, self.is_scaled, Some(variant)).into_iter().unzip();
        if fields.is_empty() {
            // A row may have no times, no keys and every value absent, but a record needs at least one octet.
            fields.push(Field { length: 1, ..Field::of(ie::paddingOctets) });
            sources.push(FieldSource::Constant(0));
        }
        let is_key = |source: &FieldSource| matches!(source, FieldSource::Key(_) | FieldSource::Constant(_));
        // `flowKeyIndicator` has bits for the first 64 fields only.
        let keys =
            sources.iter().take(64).enumerate().fold(0, |bits, (at, source)| bits | u64::from(is_key(source)) << at);
        let is_anonymized = |source: &FieldSource| match *source {
            FieldSource::Key(key) => rule.keys[key].is_anonymized(),
            FieldSource::Value(value) => {
                matches!(&rule.values[value].function, Function::First(of) | Function::Last(of) if of.is_anonymized())
            }
            _ => false,
        };
        let anonymized =
            fields.iter().zip(&sources).filter(|(_, source)| is_anonymized(source)).map(|(field, _)| field.element);
        let more = [
            metadata::flow_keys(&self.stream, keys),
            metadata::anonymized(&self.stream, &anonymized.collect::<Vec<_>>()),
        ];
        let key_fields =
            sources.iter().take_while(|source| is_key(source) || matches!(source, FieldSource::Time(_))).count();
        RowTemplate { layout: self.layout(fields, key_fields, more.into_iter().flatten()), sources }
    }
}
