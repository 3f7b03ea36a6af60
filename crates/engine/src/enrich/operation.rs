//! The operations that make one column from another: masks, ranges, look-ups and defaults.

use std::ops::RangeInclusive;
use std::sync::Arc;

use flowfold_config::{Map, RouteMap};
use flowfold_routes::RouteAttribute;

use super::look_up;
use super::routes::{self, FoundRoutes};
use crate::batch::{BatchRoutes, Column, ColumnId, Fit, IS_V6_WORD, Selection, ValueKind, Vector};
use crate::cryptopan::CryptoPan;
use crate::table::digest_vectors;

#[derive(PartialEq)]
pub(super) enum Operation {
    Mask {
        v4: u8,
        v6: u8,
    },
    Bits(u64),
    Bucket(u64),
    Ranges(Vec<RangeInclusive<u64>>),
    /// Gives the index of the map's value.
    Find(Arc<Map>),
    /// Gives the number at the index that the input has.
    Numbers(Vec<u64>),
    /// Gives the map's value at the index that the input has.
    Values(Arc<Map>),
    /// Gives the index of the address's path, in the routing table at this place in [`OtherColumns::routes`].
    FindRoute(usize),
    /// Gives an attribute of the path at the index that the input has. The further input is the address.
    ReadRoute(usize, RouteAttribute),
    Anonymize(Box<CryptoPan>),
    /// Takes this column's value unless that is zero or absent, and then the input's. With `keeps_zero`, a zero is kept
    /// where the input is absent.
    Fill {
        column: usize,
        keeps_zero: bool,
    },
    /// Takes this column's value unless that is absent, and then the input's.
    Prefer(usize),
    Default(Vec<u64>),
    /// Gives the input's digest.
    Digest,
    /// [`Self::Prefer`] for an input of digests.
    PreferDigest(usize),
}

/// What an operation can read besides its input.
pub(super) struct OtherColumns<'a> {
    pub(super) normalized: &'a [Column],
    /// The derived columns that come before the operation's own.
    pub(super) derived: &'a [Column],
    /// The operation's inputs after the first.
    pub(super) further: &'a [ColumnId],
    pub(super) route_maps: &'a [RouteMap],
    /// The batch's tables of each of those maps.
    pub(super) routes: &'a [BatchRoutes],
}

impl<'a> OtherColumns<'a> {
    #[inline(always)]
    pub(super) fn get(&self, id: ColumnId) -> &'a Column {
        match id {
            ColumnId::Normalized(index) => &self.normalized[index],
            ColumnId::Derived(index) => &self.derived[index],
        }
    }
}

impl Operation {
    /// The batch has `len` rows. The output is valid only in `rows`.
    #[inline(always)]
    pub(super) fn apply(
        &self,
        others: &OtherColumns<'_>,
        len: usize,
        rows: &Selection,
        input: &Column,
        output: &mut Column,
    ) {
        let (columns, further) = (others.normalized, others.further.iter().map(|&id| others.get(id)));
        output.absent = input.absent;
        output.any_absent = input.any_absent;
        let present = || rows.iter().filter(|&row| !input.absent[row]);
        match self {
            &Self::Mask { v4, v6 } => mask(input, v4, v6, len, output),
            Self::Bits(bits) => map_first_word(input, len, output, |word| word & bits),
            Self::Bucket(size) => map_first_word(input, len, output, |word| word - word % size),
            Self::Ranges(ranges) => map_first_word(input, len, output, |word| {
                let range = ranges.get(ranges.partition_point(|range| *range.end() < word));
                range.map_or(word, |range| word.min(*range.start()))
            }),
            Self::Anonymize(cryptopan) => {
                for row in present() {
                    let address = cryptopan.anonymize(input.kind.address(input.value(row)));
                    output.set_with(row, |kind, words| kind.put_address(address, words));
                }
            }
            Self::Find(map) => look_up::find(map, len, rows, input, further, output),
            &Self::FindRoute(map) => {
                routes::find(&others.routes[map], &others.route_maps[map].counters, len, rows, input, output)
            }
            &Self::ReadRoute(map, attribute) => {
                let found = FoundRoutes {
                    routes: &others.routes[map],
                    rows,
                    paths: input,
                    addresses: others.get(others.further[0]),
                };
                found.read(attribute, &others.route_maps[map].counters, output);
            }
            Self::Numbers(values) => look_up::take_numbers(values, len, input, output),
            Self::Values(map) => {
                for row in rows.iter() {
                    let value = map.values().get(input.vectors[0][row] as usize);
                    output
                        .set_with(row, |kind, words| value.map_or(Fit::Empty, |value| kind.put_literal(value, words)));
                }
            }
            &Self::Fill { column, keeps_zero } => {
                let own = &columns[column];
                let is_set = |row: usize| !own.absent[row] && own.vectors.iter().any(|vector| vector[row] != 0);
                choose(rows, output, |row| if is_set(row) || (keeps_zero && input.absent[row]) { own } else { input });
            }
            &(Self::Prefer(column) | Self::PreferDigest(column)) if columns[column].is_all_absent(len) => {
                output.vectors.copy_from_slice(&input.vectors);
            }
            &Self::Prefer(column) => {
                let own = &columns[column];
                choose(rows, output, |row| if own.absent[row] { input } else { own });
            }
            Self::Default(words) => {
                output.reset();
                for ((out, vector), &word) in output.vectors.iter_mut().zip(&input.vectors).zip(words) {
                    for ((out, &own), absent) in out.iter_mut().zip(vector).zip(input.absent) {
                        *out = if absent { word } else { own };
                    }
                }
            }
            Self::Digest => digest_vectors(&input.vectors, len, &mut output.vectors),
            &Self::PreferDigest(column) => {
                let own = &columns[column];
                digest_vectors(&own.vectors, len, &mut output.vectors);
                for row in rows.iter() {
                    output.absent[row] &= own.absent[row];
                    if own.absent[row] {
                        output.vectors.iter_mut().zip(&input.vectors).for_each(|(out, words)| out[row] = words[row]);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn map_first_word(input: &Column, len: usize, output: &mut Column, change: impl Fn(u64) -> u64) {
    output.vectors[0][..len].iter_mut().zip(&input.vectors[0]).for_each(|(out, &word)| *out = change(word));
}

fn choose<'a>(rows: &Selection, output: &mut Column, from: impl Fn(usize) -> &'a Column) {
    for row in rows.iter() {
        let from = from(row);
        output.vectors.iter_mut().zip(&from.vectors).for_each(|(out, vector)| out[row] = vector[row]);
        output.absent[row] = from.absent[row];
        output.any_absent |= from.absent[row];
    }
}

#[inline(always)]
fn mask(input: &Column, v4: u8, v6: u8, len: usize, output: &mut Column) {
    let v4 = u64::from(!u32::MAX.unbounded_shr(v4.into()));
    let v6 = !u128::MAX.unbounded_shr(v6.into());
    if input.kind == ValueKind::V4 {
        map_first_word(input, len, output, |word| word & v4);
        return;
    }
    map_first_word(input, len, output, |high| high & (v6 >> 64) as u64);
    let versions = input.vectors.get(IS_V6_WORD).unwrap_or(&Vector::ONES);
    for ((out, &low), &version) in output.vectors[1][..len].iter_mut().zip(&input.vectors[1]).zip(versions) {
        *out = low & if version == 1 { v6 as u64 } else { v4 };
    }
    output.vectors[IS_V6_WORD..].copy_from_slice(&input.vectors[IS_V6_WORD..]);
}
