//! Collects a map's entries with their values as text, and gives the values a type once all are known.

use std::collections::HashMap;

use flowfold_lookup::{AmbiguousKeys, Map, MapBuilder, MapKey, MapValues, TupleKeys};
use flowfold_wire::Field;
use foldhash::fast::RandomState;

use super::key::{address_range, has_host_bits};
use super::warnings::{MapWarningKind, MapWarnings, quote};
use crate::literal;

/// The position of every entry of a MaxMind database, which has no lines.
pub(super) const NO_POSITION: u32 = 0;

pub(super) struct MapEntryError {
    /// A file's line or a list's entry, counted from 1.
    pub position: u32,
    pub cause: String,
}

#[derive(Default)]
pub(super) struct MapEntries {
    builder: MapBuilder,
    tuples: TupleKeys,
    /// The index of each distinct value, by its text.
    value_indices: HashMap<String, u32, RandomState>,
    /// For each value, the position at which it first appears.
    first_positions: Vec<u32>,
}

impl MapEntries {
    pub(super) fn is_empty(&self) -> bool {
        self.value_indices.is_empty()
    }

    pub(super) fn add(&mut self, key: MapKey, value: &str, position: u32) {
        let index = match self.value_indices.get(value) {
            Some(&index) => index,
            None => {
                let index = self.first_positions.len() as u32;
                self.value_indices.insert(value.to_owned(), index);
                self.first_positions.push(position);
                index
            }
        };
        self.builder.add(key, index, position);
    }

    /// `further` are the keys of the columns after the first, if there are any.
    pub(super) fn add_tuple(&mut self, first: MapKey, further: &[MapKey], value: &str, position: u32) {
        let key = if further.is_empty() { first } else { self.tuples.join([&[first], further].concat(), position) };
        self.add(key, value, position);
    }

    /// Warns of values that are probably one name spelled in two ways, since each would get rows of its own.
    pub(super) fn check_spellings(&self, warnings: &mut MapWarnings) {
        let mut names: Vec<_> =
            self.value_indices.iter().filter(|(text, _)| literal::number_or_asn(text).is_none()).collect();
        names.sort_unstable_by_key(|&(_, index)| index);
        let mut first_spellings = HashMap::with_hasher(RandomState::default());
        for (text, &index) in names {
            let position = self.first_positions[index as usize];
            let (first, line) = *first_spellings.entry(plain_spelling(text)).or_insert((text, position));
            if first != text {
                warnings.add(MapWarningKind::Spelling, position, || {
                    format!(
                        "{} and {} of line {line} are taken as two values; if they are one, spell them alike",
                        quote(text),
                        quote(first)
                    )
                });
            }
        }
    }

    /// Values take the type of `wanted`. Without it, they are numbers if all parse as numbers, and text otherwise.
    /// `position_name` is what a message calls a position: "line" or "entry".
    pub(super) fn finish(self, wanted: Option<&Field>, position_name: &str) -> Result<Map, MapEntryError> {
        let mut texts = vec![String::new(); self.value_indices.len()];
        for (text, index) in self.value_indices {
            texts[index as usize] = text;
        }
        let values = match wanted {
            Some(field) if field.data_type.is_unsigned() => parse_numbers(field, &texts, &self.first_positions)?,
            Some(_) => MapValues::Texts(texts),
            None => infer_type(texts, &self.first_positions)?,
        };
        self.builder.finish(values).and_then(|map| self.tuples.finish(map)).map_err(
            |AmbiguousKeys { earlier, later }| MapEntryError {
                position: later,
                cause: format!(
                    "this key repeats or partly overlaps that of {position_name} {earlier}, so its value is ambiguous"
                ),
            },
        )
    }
}

/// Warns of a prefix with bits set beyond its length. Either its address or its length may be mistyped.
pub(super) fn check_host_bits(text: &str, key: &MapKey, position: u32, warnings: &mut MapWarnings) {
    if let Some((first, last)) = address_range(key).filter(|_| has_host_bits(text, key)) {
        warnings.add(MapWarningKind::HostBits, position, || {
            format!("{} has bits set beyond its length, and is taken as all of {first}-{last}", quote(text))
        });
    }
}

/// A name without its letter case, spacing, closing full stop and remark after ` # `.
fn plain_spelling(name: &str) -> String {
    let name = name
        .split_once(" # ")
        .filter(|(_, remark)| remark.contains(char::is_alphabetic))
        .map_or(name, |(name, _)| name);
    name.trim_end_matches('.').chars().filter(|c| !c.is_whitespace()).flat_map(char::to_lowercase).collect()
}

fn parse_numbers(field: &Field, texts: &[String], positions: &[u32]) -> Result<MapValues, MapEntryError> {
    let mut numbers = Vec::with_capacity(texts.len());
    for (text, &position) in texts.iter().zip(positions) {
        numbers.push(literal::unsigned(field, text).map_err(|cause| MapEntryError { position, cause })?);
    }
    Ok(MapValues::Numbers(numbers))
}

fn infer_type(texts: Vec<String>, positions: &[u32]) -> Result<MapValues, MapEntryError> {
    // `007` is a name, which would lose its zeros as a number.
    let number = |text: &str| literal::number_or_asn(text).filter(|_| text == "0" || !text.starts_with(['0', '+']));
    if let Some(numbers) = texts.iter().map(|text| number(text)).collect() {
        return Ok(MapValues::Numbers(numbers));
    }
    // A few typing errors must not silently turn a column of numbers into text.
    let non_numbers = || texts.iter().zip(positions).filter(|(text, _)| literal::number_or_asn(text).is_none());
    if let Some((text, &position)) = non_numbers().next()
        && non_numbers().count() * 2 < texts.len()
    {
        let cause = format!("`{text}` is not a whole number, as most values are; correct it, or set `type: text`");
        return Err(MapEntryError { position, cause });
    }
    Ok(MapValues::Texts(texts))
}
