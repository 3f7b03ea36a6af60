//! Reads a map from delimited text as spreadsheets and scripts write it: any common separator, with or without
//! a title, a header, comments and blank rows.

use super::build::{Builder, KeyKind, LineError};
use crate::file::MapFile;
use crate::literal;

const SEPARATORS: [u8; 5] = *b"\t;,| ";
/// How many rows are looked at to find the separator, the header and the columns.
const SAMPLE: usize = 200;

struct Row {
    line: u32,
    /// Trimmed, and without empty cells at the end.
    cells: Vec<String>,
}

impl Row {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

/// The rows that are neither blank nor comments.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let mut reader =
        csv::ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    std::iter::from_fn(move || {
        // Text in memory can have neither I/O nor encoding errors.
        reader.read_record(&mut record).ok().filter(|&more| more)?;
        let position = record.position()?;
        let blank_lines = text.as_bytes()[position.byte() as usize..].iter().take_while(|&&byte| byte == b'\n').count();
        let cells = record.iter().map(unquoted).filter(|cell| separator != b' ' || !cell.is_empty());
        let mut cells: Vec<_> = cells.map(str::to_owned).collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        Some(Row { line: (position.line() as usize + blank_lines) as u32, cells })
    })
    .filter(|row| row.cells.first().is_some_and(|first| !first.starts_with('#')))
}

/// Without padding, quotes that follow padding, and the `="…"` by which spreadsheets keep text.
fn unquoted(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}');
    let inner = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.map_or(cell, str::trim)
}

/// The separator that gives the most rows of a key and something else. Spaces count only where no other does.
fn find_separator(text: &str, kind: &KeyKind) -> u8 {
    let score = |separator| {
        let fits = |row: &Row| row.filled() >= 2 && row.cells.iter().any(|cell| kind.parse(cell).is_ok());
        rows(text, separator).take(SAMPLE).filter(fits).count()
    };
    let scores = SEPARATORS.map(|separator| (score(separator), separator));
    let best = scores[..4].iter().rev().max_by_key(|scored| scored.0).filter(|scored| scored.0 > 0);
    best.map_or(if scores[4].0 > 0 { b' ' } else { b',' }, |scored| scored.1)
}

struct Columns {
    key: usize,
    value: usize,
    /// No row may be longer, for then a separator within a value has cut it.
    width: usize,
    first_line: u32,
    header: Option<Vec<String>>,
}

/// Whether the row is meant as an entry, even a mistyped one, and not as a title or header.
fn is_entry(row: &Row, kind: &KeyKind) -> bool {
    let numeric = |cell: &String| cell.starts_with(|c: char| c.is_ascii_digit()) || cell.contains("::");
    match kind {
        _ if kind.is_text() => row.filled() >= 2,
        KeyKind::Address if row.cells.iter().any(|cell| kind.parse(cell).is_ok()) => true,
        _ => {
            let first = row.cells.iter().find(|cell| !cell.is_empty());
            first.is_some_and(|cell| kind.parse(cell).is_ok() || row.filled() >= 2 && numeric(cell))
        }
    }
}

/// Where any text is a key, a header shows only by its words or by standing over numbers.
fn is_text_header(row: &Row, next: Option<&Row>, names: &[&str]) -> bool {
    let ends_in_number = |row: &Row| row.cells.last().is_some_and(|cell| literal::number_or_as(cell).is_some());
    row.cells.iter().any(|cell| names.iter().any(|name| name.eq_ignore_ascii_case(cell)))
        || !ends_in_number(row) && next.is_some_and(ends_in_number)
}

fn find_columns(sample: &[Row], kind: &KeyKind, name: &str, spec: &MapFile) -> Result<Columns, LineError> {
    let chosen = [&spec.key_column, &spec.value_column].map(Option::as_deref);
    let mut headings: Vec<&str> =
        chosen.iter().flatten().copied().filter(|text| text.parse::<usize>().is_err()).collect();
    let by_heading = sample
        .iter()
        .position(|row| row.cells.iter().any(|cell| headings.iter().any(|h| h.eq_ignore_ascii_case(cell))));
    let mut start = by_heading
        .map(|header| header + 1)
        .or_else(|| sample.iter().position(|row| is_entry(row, kind)))
        .unwrap_or(sample.len());
    if let (KeyKind::Exact(field), None, Some(row)) = (kind, by_heading, sample.get(start)) {
        headings.extend([name, &field.name]);
        start += usize::from(kind.is_text() && is_text_header(row, sample.get(start + 1), &headings));
    }
    let Some(first) = sample.get(start) else {
        let cause =
            sample.last().and_then(|row| kind.parse(row.cell(0)).err()).unwrap_or_else(|| "it has no rows".to_owned());
        return Err((sample.last().map_or(1, |row| row.line), format!("found no row of a key and a value: {cause}")));
    };
    let header = sample[..start].last().filter(|row| row.filled() >= 2);
    let heading = |text: &str| header?.cells.iter().position(|cell| cell.eq_ignore_ascii_case(text));
    let column = |text: &str| match text.parse::<usize>() {
        Ok(number @ 1..) => Ok(number - 1),
        _ => heading(text).ok_or_else(|| {
            (
                header.unwrap_or(first).line,
                crate::error::unknown("column", text, header.iter().flat_map(|row| &row.cells)),
            )
        }),
    };

    // A column that has no heading holds row numbers, or nothing.
    let in_use: Vec<usize> = (0..first.cells.len().max(header.map_or(0, |row| row.cells.len())))
        .filter(|&column| !header.unwrap_or(first).cell(column).is_empty())
        .collect();
    let given_value = chosen[1].map(column).transpose()?;
    let free: Vec<usize> = in_use.iter().copied().filter(|&column| Some(column) != given_value).collect();
    let key = match (chosen[0], kind) {
        (Some(text), _) => Some(column(text)?),
        (None, KeyKind::Address) => free.iter().copied().find(|&column| kind.parse(first.cell(column)).is_ok()),
        (None, KeyKind::Exact(field)) => {
            heading(&field.name).or_else(|| free.iter().copied().find(|&column| Some(column) != heading(name)))
        }
    };
    let key = key.or(free.first().copied()).unwrap_or(0);
    let others: Vec<usize> = in_use.into_iter().filter(|&column| column != key).collect();
    let value = match (given_value.or(heading(name).filter(|&column| column != key)), others.as_slice()) {
        (Some(column), _) | (None, &[column]) => column,
        (None, []) => key + 1,
        (None, _) => {
            let cause = format!(
                "there are {} columns, so the value's is ambiguous: set `value_column`, head it `{name}`, or quote a value that holds the separator",
                others.len() + 1
            );
            return Err((header.unwrap_or(first).line, cause));
        }
    };
    let width = header.unwrap_or(first).cells.len().max(key.max(value) + 1);
    let width = if header.is_none() && given_value.is_some() { usize::MAX } else { width };
    Ok(Columns { key, value, width, first_line: first.line, header: header.map(|row| row.cells.clone()) })
}

pub(super) fn read(text: &str, kind: &KeyKind, name: &str, spec: &MapFile, map: &mut Builder) -> Result<(), LineError> {
    // Excel's way to name the separator. The line itself passes for a title.
    let declared = text.lines().next().and_then(|line| line.trim_matches('"').strip_prefix("sep=")?.bytes().next());
    let separator = declared.filter(u8::is_ascii).unwrap_or_else(|| find_separator(text, kind));
    let columns = find_columns(&rows(text, separator).take(SAMPLE).collect::<Vec<_>>(), kind, name, spec)?;
    for row in rows(text, separator).filter(|row| row.line >= columns.first_line) {
        // Joined files repeat their header.
        if columns.header.as_ref() == Some(&row.cells) {
            continue;
        }
        let (key, value) = (row.cell(columns.key), row.cell(columns.value));
        let cause = match kind.parse(key) {
            _ if key.contains('\n') || value.contains('\n') => "a quote is not closed on this line".to_owned(),
            _ if key.is_empty() => "this row has no key".to_owned(),
            Err(cause) => cause,
            Ok(_) if value.is_empty() => format!("`{key}` has no value"),
            Ok(_) if row.cells.len() > columns.width => {
                format!(
                    "this row has {} cells, not {}; quote a value that holds the separator",
                    row.cells.len(),
                    columns.width
                )
            }
            Ok(key) => {
                map.add(key, value, row.line);
                continue;
            }
        };
        return Err((row.line, cause));
    }
    Ok(())
}
