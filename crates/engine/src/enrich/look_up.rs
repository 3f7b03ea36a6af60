//! Looks a column up in a map, a batch at a time.

use flowfold_config::{MISS, MOST_KEY_COLUMNS, Map};

use crate::batch::{BATCH, Column, Selection, ValueKind};

/// Sets `output` to the index of each row's value in the map, or to absent. `further` are the key's other columns.
#[inline(always)]
pub(super) fn find<'a>(
    map: &Map,
    len: usize,
    rows: &Selection,
    input: &'a Column,
    further: impl Iterator<Item = &'a Column>,
    output: &mut Column,
) {
    let found = match map.key_columns().len() {
        0 => find_each(map, rows, input),
        _ => find_tuples(map, rows, [input].into_iter().chain(further)),
    };
    set_indices(&found, len, output);
}

#[inline(always)]
pub(super) fn set_indices(found: &[u32; BATCH], len: usize, output: &mut Column) {
    output.vectors[0].iter_mut().zip(found).for_each(|(out, &index)| *out = index.into());
    output.absent = found.map(|index| index == MISS);
    output.any_absent = output.absent[..len].iter().fold(false, |any, &absent| any | absent);
}

fn find_tuples<'a>(map: &Map, rows: &Selection, inputs: impl Iterator<Item = &'a Column>) -> [u32; BATCH] {
    let mut columns = [[0; BATCH]; MOST_KEY_COLUMNS];
    for ((numbers, column), input) in columns.iter_mut().zip(map.key_columns()).zip(inputs) {
        *numbers = find_each(column, rows, input);
    }
    let mut found = [MISS; BATCH];
    for row in rows.iter() {
        let numbers = columns.each_ref().map(|numbers| numbers[row]);
        found[row] = map.by_tuple(&numbers[..map.key_columns().len()]).unwrap_or(MISS);
    }
    found
}

#[inline(always)]
fn find_each(map: &Map, rows: &Selection, input: &Column) -> [u32; BATCH] {
    let mut rows = rows.clone();
    rows.retain_present(input);
    let mut found = [MISS; BATCH];
    let v6 = |high: u64, low: u64| u128::from(high) << 64 | u128::from(low);
    match (input.kind, &input.vectors[..]) {
        (ValueKind::V4, [addresses]) => map.find_v4(rows.rows(), |row| addresses[row] as u32, &mut found),
        (ValueKind::V6, [high, low]) => map.find_v6(rows.rows(), |row| v6(high[row], low[row]), &mut found),
        (ValueKind::Address, [high, low, version]) => {
            map.find_v4(rows.filter(|row| version[row] == 0).rows(), |row| low[row] as u32, &mut found);
            map.find_v6(rows.filter(|row| version[row] == 1).rows(), |row| v6(high[row], low[row]), &mut found);
        }
        (ValueKind::Bytes { .. }, _) => {
            let mut buffer = Default::default();
            for row in rows.iter() {
                found[row] = map.by_bytes(input.kind.bytes(input.value(row), &mut buffer)).unwrap_or(MISS);
            }
        }
        (_, vectors) => map.find_numbers(rows.rows(), |row| vectors[0][row], &mut found),
    }
    found
}

/// Sets `output` to the `values` that a column of [`find`] points at. One that its kind cannot hold is absent.
#[inline(always)]
pub(super) fn take_numbers(values: &[u64], len: usize, indices: &Column, output: &mut Column) {
    let largest = u64::MAX >> (64 - output.kind.bits(0));
    let (numbers, absent) = (&mut output.vectors[0][..len], &mut output.absent[..len]);
    for (number, &index) in numbers.iter_mut().zip(&indices.vectors[0]) {
        *number = values.get(index as usize).copied().unwrap_or(0);
    }
    if numbers.iter().fold(0, |all, number| all | number) > largest {
        output.any_absent = true;
        for (number, absent) in numbers.iter_mut().zip(absent).filter(|(number, _)| **number > largest) {
            (*number, *absent) = (0, true);
        }
    }
}
