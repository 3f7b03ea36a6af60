//! Turns each row into entries, once the columns are known.

use std::net::IpAddr;

use flowfold_lookup::MapKey;

use super::columns::{KeyColumn, MapColumns};
use super::placeholders::is_formula_error;
use super::rows::DelimitedRow;
use super::sample::is_filled;
use super::values::check_value;
use crate::error::require;
use crate::map::entries::{MapEntries, check_host_bits};
use crate::map::request::MapRequest;
use crate::map::warnings::{MapWarningKind, MapWarnings, quote};

const OPEN_QUOTE: &str = "a quote is not closed on this line";
const NO_BREAK_SPACES: [char; 2] = ['\u{a0}', '\u{202f}'];

pub(super) struct MapRowReader<'a> {
    pub request: MapRequest<'a>,
    pub columns: &'a MapColumns,
    pub separator: u8,
    /// The most cells that a row may have. A longer row has an unquoted separator within a value.
    pub width: Option<usize>,
    pub map: &'a mut MapEntries,
    pub warnings: &'a mut MapWarnings,
}

impl MapRowReader<'_> {
    /// Warns if a quoted cell runs over lines that look like entries. A stray quote in any column would hide them.
    pub(super) fn check_quotes(&mut self, row: &DelimitedRow<'_>) {
        if !row.text.contains('\n') {
            return;
        }
        let is_entry = |line: &str| {
            let cells: Vec<_> =
                line.split(char::from(self.separator)).map(|cell| cell.trim_matches([' ', '"'])).collect();
            let is_key =
                |key: &KeyColumn| cells.get(key.index).is_some_and(|cell| self.request.kind.parse(cell).is_ok());
            cells.len() > self.columns.value.max(1) && self.columns.keys.iter().any(is_key)
        };
        let lists_keys = || {
            self.columns.keys.iter().any(|key| {
                self.request.kind.split_list(row.cell(key.index)).is_some() && row.cell(key.index).contains('\n')
            })
        };
        if row.text.lines().skip(1).any(is_entry) && !lists_keys() {
            self.warnings.add(MapWarningKind::OpenQuote, row.line, || {
                let lines = row.text.lines().count() - 1;
                format!(
                    "{OPEN_QUOTE}, so the rows down to line {} are taken as part of one cell",
                    row.line as usize + lines
                )
            });
        }
    }

    /// Whether a row that starts with `#` is an entry whose first cell is a name, such as `#1 Hosting`.
    pub(super) fn is_entry_despite_hash(&mut self, row: &DelimitedRow<'_>) -> bool {
        let name = &row.cell(0)[1..];
        let has_key = |key: &KeyColumn| key.index > 0 && self.request.kind.first_key(row.cell(key.index)).is_some();
        let is_whole = row.filled() >= 2 && self.columns.keys.iter().any(has_key);
        let is_key_commented_out = self.columns.keys.iter().any(|key| key.index == 0);
        if !is_whole || is_key_commented_out || name.is_empty() || name.starts_with([' ', '\t', '#']) {
            return false;
        }
        if row.is_quoted(0) {
            return true;
        }
        let is_rank = name.split_once(' ').is_some_and(|(rank, _)| rank.parse::<u32>().is_ok());
        let (kind, role) = match is_rank {
            true => (MapWarningKind::CommentAsRow, "an entry"),
            false => (MapWarningKind::RowAsComment, "a comment"),
        };
        self.warnings.add(kind, row.line, || {
            format!(
                "{} is taken as {role}; quote a name that starts with `#`, and start a comment with `# `",
                quote(row.text)
            )
        });
        is_rank
    }

    pub(super) fn read(&mut self, whole: &DelimitedRow<'_>) -> Result<(), String> {
        // Before the last column, a `#` is part of a note.
        let last = self.width.map_or(self.columns.last(), |width| width - 1);
        let cut =
            whole.without_comment().filter(|(column, cut)| *column >= last && !cut.cell(self.columns.value).is_empty());
        let row = cut.as_ref().map_or(whole, |(_, cut)| cut);
        let value = row.cell(self.columns.value);
        if value.contains('\n') {
            return Err(OPEN_QUOTE.to_owned());
        }

        let further = self.further_keys(row)?;
        let has_several = self.columns.keys.len() > 1;
        let mut first_key = None;
        for column in &self.columns.keys {
            let cell = row.cell(column.index);
            if !cell.is_empty() && (!has_several || is_filled(cell) || is_formula_error(cell)) {
                self.add_keys(row, column, &further, value)?;
                first_key.get_or_insert(cell);
            }
        }
        let key = first_key.ok_or("this row has no key")?;
        if value.is_empty() {
            return Err(format!("`{key}` has no value"));
        }
        if is_formula_error(value) {
            return Err(format!("`{key}` has no value: {} is a spreadsheet's error", quote(value)));
        }
        if let Some(width) = self.width.filter(|&width| row.cells.len() > width) {
            return Err(format!(
                "this row has {} cells, not {width}; quote a value that holds the separator",
                row.cells.len()
            ));
        }
        check_value(whole, self.columns.value, value, self.request.spec, self.warnings);
        Ok(())
    }

    fn further_keys(&mut self, row: &DelimitedRow<'_>) -> Result<Vec<MapKey>, String> {
        let mut keys = Vec::new();
        for (&column, kind) in self.columns.further.iter().zip(self.request.further) {
            let cell = row.cell(column);
            require(!cell.contains('\n'), OPEN_QUOTE)?;
            if cell.is_empty() || is_formula_error(cell) {
                return Err(format!("this row lacks the part of its key in column {}", column + 1));
            }
            keys.push(kind.parse(cell)?);
            check_host_bits(cell, &keys[keys.len() - 1], row.line, self.warnings);
        }
        Ok(keys)
    }

    fn add_keys(
        &mut self,
        row: &DelimitedRow<'_>,
        column: &KeyColumn,
        further: &[MapKey],
        value: &str,
    ) -> Result<(), String> {
        let cell = row.cell(column.index);
        let kind = self.request.kind;
        let joined = column.extent.and_then(|extent| extent.join(cell, row.cell(extent.index), kind));
        if kind.is_text() && cell.contains('\n') {
            return Err(OPEN_QUOTE.to_owned());
        }
        if joined.is_none() && self.lacks_length(cell, column) {
            self.warnings.add(MapWarningKind::NoLength, row.line, || {
                format!(
                    "`{cell}` has no prefix length, and is taken as one address; add a length, or set `extent_column`"
                )
            });
        }
        self.add_key(joined.as_deref().unwrap_or(cell), further, value, row.line).or_else(|cause| {
            match kind.split_list(cell) {
                Some(list) => list.iter().try_for_each(|text| self.add_key(text, further, value, row.line)),
                None if cell.contains('\n') => Err(OPEN_QUOTE.to_owned()),
                None => Err(cause),
            }
        })
    }

    /// Whether the cell is a bare address that is more likely a network's than a host's.
    fn lacks_length(&self, cell: &str, column: &KeyColumn) -> bool {
        if !self.request.kind.is_address() || cell.contains('/') {
            return false;
        }
        match cell.parse() {
            Ok(IpAddr::V4(address)) => {
                address.octets()[3] == 0 || column.extent.is_some() && address.octets()[3].is_multiple_of(2)
            }
            Ok(IpAddr::V6(address)) => address.to_bits() as u64 == 0,
            Err(_) => false,
        }
    }

    fn add_key(&mut self, text: &str, further: &[MapKey], value: &str, line: u32) -> Result<(), String> {
        let key = self.request.kind.parse(text)?;
        check_host_bits(text, &key, line, self.warnings);
        if self.request.kind.is_text() && is_formula_error(text) {
            return Err(format!("this row has no key: {} is a spreadsheet's error", quote(text)));
        }
        // A name that was pasted from a web page must equal the same name typed.
        match !value.is_ascii() && value.contains(NO_BREAK_SPACES) {
            true => self.map.add_tuple(key, further, &value.replace(NO_BREAK_SPACES, " "), line),
            false => self.map.add_tuple(key, further, value, line),
        }
        Ok(())
    }
}
