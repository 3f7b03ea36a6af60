//! Decides which columns hold the keys and the values, and warns where that is a guess.

use super::extents::{ExtentColumn, ExtentGuess, guess_extent};
use super::headings::{self, Heading};
use super::key_columns::{KeyChoice, choose_keys};
use super::sample::{ColumnProfile, TableSample};
use crate::error::{require, unknown_name};
use crate::literal;
use crate::map::entries::MapEntryError;
use crate::map::key::MapKeyKind;
use crate::map::request::MapRequest;
use crate::map::warnings::{MapWarningKind, MapWarnings};

pub(super) struct KeyColumn {
    pub index: usize,
    pub extent: Option<ExtentColumn>,
}

pub(super) struct MapColumns {
    pub keys: Vec<KeyColumn>,
    /// Where a key has several fields, the columns of those after the first.
    pub further: Vec<usize>,
    pub value: usize,
}

impl MapColumns {
    pub(super) fn find(
        table: &TableSample<'_>,
        request: MapRequest<'_>,
        warnings: &mut MapWarnings,
    ) -> Result<Self, MapEntryError> {
        let MapRequest { name, spec, kind, .. } = request;
        let line = table.top().line;
        let on_line = |cause| MapEntryError { position: line, cause };
        let given = |setting: Option<&str>| setting.map(|text| column_named(table, text)).transpose().map_err(on_line);

        let no_extent = spec.extent_column.as_deref().is_some_and(|text| text.eq_ignore_ascii_case("none"));
        let extent = given(spec.extent_column.as_deref().filter(|_| !no_extent))?;
        if extent.is_some() && matches!(kind, MapKeyKind::Exact(field) if !literal::is_unsigned_like(field.data_type)) {
            return Err(on_line("`extent_column` is for keys that are addresses or numbers".to_owned()));
        }
        let value = given(spec.value_column.as_deref())?;
        let named_keys = named_keys(table, request, value).map_err(on_line)?;
        let further = named_keys.get(1..).unwrap_or_default().to_vec();
        let KeyChoice { chosen, rivals } = match named_keys.first() {
            Some(&key) => KeyChoice { chosen: vec![key], rivals: Vec::new() },
            None => choose_keys(table, request, value, extent),
        };
        let value = value.or(table.headed(name).filter(|column| !chosen.contains(column) && !further.contains(column)));

        let mut free: Vec<usize> = table.columns.iter().map(|column| column.index).collect();
        free.retain(|column| {
            !chosen.contains(column) && !further.contains(column) && ![value, extent].contains(&Some(*column))
        });
        let mut keys = Vec::new();
        for &index in &chosen {
            let mut extent = extent.map(|column| ExtentColumn::new(table, column));
            // The last free column is needed for the values.
            if spec.extent_column.is_none() && free.len() > usize::from(value.is_none()) {
                extent = find_extent(table, index, &mut free, kind, warnings);
            }
            keys.push(KeyColumn { index, extent });
        }
        let mut columns = Self { keys, further, value: 0 };
        columns.value = match (value, free.as_slice()) {
            (Some(column), _) => column,
            (None, &[column])
                if !kind.is_address() || !table.profile(column).is_some_and(ColumnProfile::holds_keys) =>
            {
                column
            }
            (None, []) => columns.last() + 1,
            (None, _) => guess_value(table, &free, chosen[0], request, warnings).map_err(on_line)?,
        };
        if let Some(&rival) = rivals.iter().find(|rival| free.contains(rival) && **rival != columns.value) {
            warnings.add(MapWarningKind::KeyColumn, line, || {
                format!(
                    "keys are taken from {}, not from {}; `key_column` chooses",
                    table.label(chosen[0]),
                    table.label(rival)
                )
            });
        }
        Ok(columns)
    }

    /// The rightmost column that is read.
    pub(super) fn last(&self) -> usize {
        let keys = self.keys.iter().map(|key| key.index.max(key.extent.map_or(0, |extent| extent.index)));
        keys.chain(self.further.iter().copied()).fold(self.value, usize::max)
    }

    pub(super) fn describe(&self, table: &TableSample<'_>) -> Vec<String> {
        let keys = self.keys.iter().map(|key| match key.extent {
            Some(extent) => format!("Keys are from {} with {}.", table.label(key.index), table.label(extent.index)),
            None => format!("Keys are from {}.", table.label(key.index)),
        });
        let further =
            self.further.iter().map(|&column| format!("The next part of each key is from {}.", table.label(column)));
        keys.chain(further).chain([format!("Values are from {}.", table.label(self.value))]).collect()
    }
}

/// The column of each of a key's fields, unless the key has one field whose column is left to be found.
fn named_keys(table: &TableSample<'_>, request: MapRequest<'_>, value: Option<usize>) -> Result<Vec<usize>, String> {
    let fields = 1 + request.further.len();
    let others = || table.columns.iter().map(|column| column.index).filter(|&index| Some(index) != value);
    let columns: Vec<_> = match &request.spec.key_column {
        Some(names) => names.0.iter().map(|name| column_named(table, name)).collect::<Result<_, _>>()?,
        None if fields == 1 => return Ok(Vec::new()),
        // Headings may be in any order, so only a file without them is taken to follow the fields.
        None if table.header.is_none() && table.columns.len() == fields + 1 => others().take(fields).collect(),
        None => return Err(format!("the key has {fields} fields, so list their columns in `key_column`")),
    };
    let plural = |count| if count == 1 { "" } else { "s" };
    let listed = columns.len();
    require(
        listed == fields,
        format!("`key_column` has {listed} column{}, and the key {fields} field{}", plural(listed), plural(fields)),
    )?;
    Ok(columns)
}

/// The column that a setting names by its number or heading.
fn column_named(table: &TableSample<'_>, text: &str) -> Result<usize, String> {
    match text.parse::<u32>() {
        Ok(number @ 1..) => Ok(number as usize - 1),
        _ => table
            .headed(text)
            .ok_or_else(|| unknown_name("column", text, table.header.iter().flat_map(|row| &row.cells))),
    }
}

/// Takes the column with the extents of `key` out of `free`, if there is no doubt about it.
fn find_extent(
    table: &TableSample<'_>,
    key: usize,
    free: &mut Vec<usize>,
    kind: &MapKeyKind,
    warnings: &mut MapWarnings,
) -> Option<ExtentColumn> {
    match guess_extent(table, table.profile(key)?, free, kind)? {
        ExtentGuess::Certain(extent) => {
            free.retain(|&column| column != extent.index);
            Some(extent)
        }
        ExtentGuess::Possible(column) => {
            warnings.add(MapWarningKind::ExtentColumn, table.top().line, || {
                format!(
                    "each key stands for itself alone; if {} has its prefix length or its range's end, set `extent_column: {}`, else `extent_column: none`",
                    table.label(column),
                    column + 1
                )
            });
            None
        }
    }
}

/// Chooses among the `free` columns, none of which has the map's name as its heading.
fn guess_value(
    table: &TableSample<'_>,
    free: &[usize],
    key: usize,
    request: MapRequest<'_>,
    warnings: &mut MapWarnings,
) -> Result<usize, String> {
    let name = Heading::new(request.name);
    let mut columns: Vec<_> = free.iter().filter_map(|&index| table.profile(index)).collect();
    if let Some(column) = columns.iter().find(|column| column.heading.resembles(&name)) {
        return Ok(column.index);
    }
    // Gateways and row numbers are seldom what a map is for.
    match request.kind {
        MapKeyKind::Address { .. } if name.has(headings::ROUTER) => {}
        MapKeyKind::Address { .. } if columns.iter().all(|column| column.holds_keys()) => {}
        MapKeyKind::Address { .. } => columns.retain(|column| !column.holds_keys()),
        kind if kind.is_text() => {}
        MapKeyKind::Exact(_) => columns.retain(|column| column.index > key || !column.holds_keys()),
    }
    let value = match columns.as_slice() {
        [only] => only.index,
        [next, ..] if next.index > key && table.header.is_some() => next.index,
        _ => {
            return Err(format!(
                "there are {} columns, so the value's is ambiguous: set `value_column`, head it `{}`, or quote a value that holds the separator",
                table.columns.len(),
                request.name
            ));
        }
    };
    warnings.add(MapWarningKind::ValueColumn, table.top().line, || {
        format!("values are taken from {}; `value_column` chooses", table.label(value))
    });
    Ok(value)
}
