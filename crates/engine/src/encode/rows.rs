//! Writes an interval's combined rows as records.

use std::sync::Arc;

use flowfold_wire::{Field, Records};

use super::field::{put_count, put_float, put_number, put_value};
use super::layouts::{FieldSource, Layouts, RowTemplate, TemplateVariant};
use crate::batch::{IS_V6_WORD, ValueKind};
use crate::merge::{ExportSummary, MergedRows};
use crate::rule::{AggregateValue, Aggregation, BitField, IntervalBounds, interval_at, is_imposed};

/// Encodes the rows of one interval of one rule.
pub struct RowEncoder<'a> {
    aggregation: &'a Aggregation,
    layouts: &'a Layouts,
    interval: IntervalBounds,
    /// A bit for each rate that is taken over the row's own duration.
    own_rates: u64,
    /// If this is set, each row says it.
    is_part: Option<bool>,
}

/// The records of one variant that further rows may still join.
struct OpenRecords {
    variant: TemplateVariant,
    template: Arc<RowTemplate>,
    steps: Vec<EncodeStep>,
    records: Records,
}

enum EncodeStep {
    Integer(IntegerField),
    /// The template's field with this index.
    Other(usize),
}

/// A field, or half of an IPv6 address, that is an integer: either some bits of the row or a constant, with the other being zero.
#[derive(Clone, Copy)]
struct IntegerField {
    bit_field: BitField,
    constant: u64,
    length: usize,
}

impl IntegerField {
    /// A number that is too large for the field saturates.
    #[inline(always)]
    fn number(self, row: &[u64]) -> u64 {
        (self.bit_field.read(row) | self.constant).min(u64::MAX >> (64 - 8 * self.length))
    }
}

impl<'a> RowEncoder<'a> {
    pub(crate) fn new(aggregation: &'a Aggregation, layouts: &'a Layouts, start: u64) -> Self {
        let rule = &aggregation.rule;
        let interval = IntervalBounds { start, end: interval_at(&rule.interval, start).end };
        let is_own_rate = |&value: &usize| !is_imposed(&rule.interval) && aggregation.rate_factor(value).is_some();
        let own_rates = (0..rule.values.len()).filter(is_own_rate).fold(0, |bits, value| bits | 1 << value);
        Self { aggregation, layouts, interval, own_rates, is_part: None }
    }

    /// Makes each row say whether it is a part.
    pub fn marking(self, is_part: bool) -> Self {
        Self { is_part: Some(is_part), ..self }
    }

    fn plain_variant(&self) -> TemplateVariant {
        TemplateVariant { is_marked: self.is_part.is_some(), ..TemplateVariant::default() }
    }

    /// Returns the rows' records, by their templates.
    pub fn encode(&self, rows: &MergedRows<'_>) -> Vec<Records> {
        let mut all = Vec::new();
        self.encode_rows(rows.words, rows.is_ranked, rows.remainder_counts, &mut all);
        all
    }

    /// The interval's largest rows, largest first.
    pub fn encode_largest(&self, summary: ExportSummary) -> Vec<Records> {
        let mut all = Vec::new();
        self.encode_rows(&summary.into_largest(), true, None, &mut all);
        all
    }

    fn variant(&self, row: &[u64], remainder: bool) -> TemplateVariant {
        let aggregation = self.aggregation;
        let mut variant = TemplateVariant { remainder, ..self.plain_variant() };
        for (index, (kind, bit_fields)) in aggregation.packing.keys.iter().enumerate() {
            // The keys that a remainder lacks are zero.
            variant.v6_keys |= if *kind == ValueKind::Address { bit_fields[IS_V6_WORD].read(row) << index } else { 0 };
        }
        for (index, function) in aggregation.functions[..aggregation.rule.values.len()].iter().enumerate() {
            variant.absent_values |=
                u64::from(function.may_be_absent() && row[aggregation.full_size.key + function.offset] == 0) << index;
        }
        if self.own_rates != 0 && aggregation.duration(&row[aggregation.full_size.key..], self.interval) == 0 {
            variant.absent_values |= self.own_rates;
        }
        variant
    }

    /// Rows of one variant go out together, unless their order matters. For remainders, `remainder_rows` has how many
    /// rows each stands for.
    fn encode_rows(&self, rows: &[u64], in_order: bool, remainder_rows: Option<&[u64]>, all: &mut Vec<Records>) {
        let aggregation = self.aggregation;
        let template = |variant| self.layouts.template(&aggregation.rule, variant);
        if remainder_rows.is_none()
            && let Some(records) = self.encode_columns(rows)
        {
            if records.count > 0 {
                all.push(records);
            }
            return;
        }
        /// This bounds the search for each row's variant.
        const MOST_OPEN: usize = 64;
        let mut open: Vec<OpenRecords> = Vec::new();
        let mut previous = 0;
        for (number, row) in rows.chunks_exact(aggregation.full_size.width()).enumerate() {
            let variant = self.variant(row, remainder_rows.is_some());
            let at = open.iter().position(|open| open.variant == variant).unwrap_or_else(|| {
                if open.len() >= MOST_OPEN {
                    all.extend(open.drain(..).map(|open| open.records).filter(|records| records.count > 0));
                }
                let template = template(variant);
                let (steps, records) = (self.steps(&template, variant), Records::new(template.layout.clone()));
                open.push(OpenRecords { variant, template, steps, records });
                open.len() - 1
            });
            if in_order
                && previous != at
                && let Some(OpenRecords { records, .. }) = open.get_mut(previous).filter(|open| open.records.count > 0)
            {
                all.push(std::mem::replace(records, Records::new(records.layout.clone())));
            }
            previous = at;
            let OpenRecords { template, steps, records, .. } = &mut open[at];
            let out = &mut records.bytes;
            for step in steps {
                match *step {
                    EncodeStep::Integer(field) => {
                        // A whole word is written and then cut, as a copy of a varying length would be a call.
                        let end = out.len() + field.length;
                        out.extend_from_slice(&(field.number(row) << (64 - 8 * field.length)).to_be_bytes());
                        out.truncate(end);
                    }
                    EncodeStep::Other(at) => {
                        let field = &template.layout.fields[at];
                        let stands_for = remainder_rows.map_or(0, |counts| counts[number]);
                        self.encode_field(row, template.sources[at], field, stands_for, out);
                    }
                }
            }
            records.count += 1;
        }
        all.extend(open.into_iter().map(|open| open.records).filter(|records| records.count > 0));
    }

    fn encode_field(&self, row: &[u64], source: FieldSource, field: &Field, remainder_rows: u64, out: &mut Vec<u8>) {
        let aggregation = self.aggregation;
        let index = match source {
            FieldSource::Value(index) => index,
            FieldSource::Time(which) if !is_imposed(&aggregation.rule.interval) => {
                aggregation.rule.values.len() + which
            }
            FieldSource::Key(index) => {
                let (kind, bit_fields) = &aggregation.packing.keys[index];
                return put_value(out, *kind, |word| bit_fields[word].read(row), field);
            }
            FieldSource::Time(_) | FieldSource::Constant(_) | FieldSource::RemainderRows | FieldSource::IsPart => {
                return put_number(out, self.constant(source).unwrap_or(remainder_rows), field.length);
            }
        };
        let (function, state) = (&aggregation.functions[index], &row[aggregation.full_size.key..]);
        let rate = aggregation.rate_factor(index).map(|factor| aggregation.rate(index, factor, state, self.interval));
        match rate.unwrap_or_else(|| function.value(state)) {
            AggregateValue::Absent => put_number(out, 0, field.length),
            AggregateValue::Count(count) => put_count(out, count, field),
            AggregateValue::Float(number) => put_float(out, number, field),
            AggregateValue::Word(word) => put_value(out, function.kind, |_| word, field),
            AggregateValue::Words(words) => put_value(out, function.kind, |word| words[word], field),
        }
    }

    fn constant(&self, source: FieldSource) -> Option<u64> {
        match source {
            FieldSource::Time(which) if is_imposed(&self.aggregation.rule.interval) => {
                Some([self.interval.start, self.interval.end][which])
            }
            FieldSource::Constant(number) => Some(number),
            // RFC 7011, 6.1.5: true is 1, and false is 2.
            FieldSource::IsPart => self.is_part.map(|is_part| if is_part { 1 } else { 2 }),
            _ => None,
        }
    }

    fn steps(&self, template: &RowTemplate, variant: TemplateVariant) -> Vec<EncodeStep> {
        let fields = template.sources.iter().zip(&template.layout.fields).enumerate();
        let steps = fields.map(|(at, (&source, field))| match self.as_integers(source, field, variant) {
            Some(integers) => integers.into_iter().map(EncodeStep::Integer).collect(),
            None => vec![EncodeStep::Other(at)],
        });
        steps.flatten().collect()
    }

    /// The integers that make up a field, if they can be read straight from the row.
    fn as_integers(&self, source: FieldSource, field: &Field, variant: TemplateVariant) -> Option<Vec<IntegerField>> {
        let aggregation = self.aggregation;
        let length = usize::from(field.length);
        let (bit_field, constant) = match source {
            FieldSource::Key(index) => {
                let (kind, bit_fields) = &aggregation.packing.keys[index];
                match (kind, variant.v6_keys >> index & 1 == 1, length) {
                    (ValueKind::Unsigned { .. }, ..) | (ValueKind::V4, _, 4) => (bit_fields[0], 0),
                    (ValueKind::Address, false, 4) => (bit_fields[1], 0),
                    (ValueKind::V6, _, 16) | (ValueKind::Address, true, 16) => {
                        let half = |&bit_field| IntegerField { bit_field, constant: 0, length: 8 };
                        return Some(bit_fields[..2].iter().map(half).collect());
                    }
                    _ => return None,
                }
            }
            FieldSource::Value(index) => {
                let function = Some(&aggregation.functions[index])
                    .filter(|function| function.is_count() && aggregation.rate_factor(index).is_none())?;
                (BitField { word: aggregation.full_size.key + function.offset, shift: 0, mask: u64::MAX }, 0)
            }
            _ => (BitField { word: 0, shift: 0, mask: 0 }, self.constant(source)?),
        };
        let is_integer = (1..=8).contains(&length) && !field.data_type.is_float();
        is_integer.then(|| vec![IntegerField { bit_field, constant, length }])
    }

    /// Writes rows that all have one template of only integers, a column at a time. Returns `None` for others.
    fn encode_columns(&self, rows: &[u64]) -> Option<Records> {
        let aggregation = self.aggregation;
        let size = aggregation.full_size;
        if aggregation.packing.keys.iter().any(|&(kind, _)| kind == ValueKind::Address) {
            return None;
        }
        let template = self.layouts.template(&aggregation.rule, self.plain_variant());
        let integer = |step| if let EncodeStep::Integer(field) = step { Some(field) } else { None };
        let columns: Vec<_> =
            self.steps(&template, self.plain_variant()).into_iter().map(integer).collect::<Option<_>>()?;

        let count = rows.len() / size.width();
        let stride = columns.iter().map(|column| column.length).sum::<usize>();
        let mut bytes = vec![0; count * stride];
        let mut offset = 0;
        for column @ IntegerField { length, .. } in columns {
            let pairs = bytes.chunks_exact_mut(stride).zip(rows.chunks_exact(size.width()));
            let fill = |length: usize| {
                for (record, row) in pairs {
                    let number = IntegerField { length, ..column }.number(row);
                    record[offset..offset + length].copy_from_slice(&number.to_be_bytes()[8 - length..]);
                }
            };
            match length {
                8 => fill(8),
                4 => fill(4),
                _ => fill(length),
            }
            offset += length;
        }
        Some(Records { count, bytes, ..Records::new(template.layout.clone()) })
    }
}
