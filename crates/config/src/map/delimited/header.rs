//! Tells titles and the header from the entries below them.

use super::headings::{self, Heading};
use super::placeholders::is_placeholder;
use super::rows::DelimitedRow;
use crate::literal;
use crate::map::key::MapKeyKind;
use crate::map::request::MapRequest;
use crate::map::warnings::{MapWarningKind, MapWarnings, quote};

/// Where any text is a key, a header is looked for in this many rows.
const TEXT_HEADER_ROWS: usize = 10;

/// Returns the indices of the header and of the first entry. Warns of each skipped row that may be meant as an entry.
pub(super) fn find_header(
    top: &[DelimitedRow<'_>],
    request: MapRequest<'_>,
    warnings: &mut MapWarnings,
) -> (Option<usize>, usize) {
    let kind = request.kind;
    let next_entry = |from| (from..top.len()).find(|&at| is_entry(&top[at], &top[..at], kind)).unwrap_or(top.len());
    let named = named_header(top, request);
    let known = named.or_else(|| known_header(top, request));
    let first_entry = match (named, known) {
        (Some(header), _) => header + 1,
        (None, Some(header)) if kind.is_text() => header + 1,
        (None, Some(header)) => next_entry(header + 1),
        (None, None) => {
            let first = next_entry(0);
            first + usize::from(kind.is_text() && heads_numbers(&top[first..]))
        }
    };
    let header = known.or(first_entry.checked_sub(1)).filter(|&at| top[at].filled() >= 2);

    for (at, row) in top[..first_entry].iter().enumerate() {
        let is_doubtful = match known {
            Some(known) if at == known => false,
            Some(known) if at < known => {
                row.filled() >= 2 && (kind.is_text() || row.cells.iter().any(|cell| resembles_address(cell)))
            }
            Some(_) => true,
            None => row.filled() >= 2 || mentions_key(row, kind),
        };
        if is_doubtful {
            let (role, advice) = match header == Some(at) {
                true => ("the header", "else name one of its headings in `key_column` or `value_column`"),
                false => ("a title", "else start it with `# `"),
            };
            warnings.add(MapWarningKind::SkippedRow, row.line, || {
                format!("{} is skipped as {role}; if it is an entry, correct it, {advice}", quote(row.text))
            });
        }
    }
    (header, first_entry)
}

/// The row with a heading that the map's settings name.
fn named_header(top: &[DelimitedRow<'_>], request: MapRequest<'_>) -> Option<usize> {
    let spec = request.spec;
    let extent = spec.extent_column.as_deref().filter(|text| !text.eq_ignore_ascii_case("none"));
    let keys = spec.key_column.iter().flat_map(|columns| &columns.0).map(|column| &**column);
    let mut names =
        keys.chain(spec.value_column.as_deref()).chain(extent).filter(|text| text.parse::<usize>().is_err()).peekable();
    names.peek()?;
    top.iter().position(|row| names.clone().any(|name| has_cell(row, name)))
}

/// The row whose words show that it is the header.
fn known_header(top: &[DelimitedRow<'_>], request: MapRequest<'_>) -> Option<usize> {
    let known = |row: &DelimitedRow<'_>| known_headings(row, request);
    if let MapKeyKind::Exact(field) = request.kind
        && request.kind.is_text()
    {
        let mut rows = top.iter().enumerate().take(TEXT_HEADER_ROWS).filter(|(_, row)| row.filled() >= 2).peekable();
        let (first, _) = *rows.peek()?;
        let is_header = |&(at, row): &(usize, &DelimitedRow<'_>)| {
            // Usual headings such as `peer` and `customer` may be an entry too, so they alone are not enough.
            let names_keys = row.cells.iter().any(|cell| Heading::new(cell).suits(field));
            has_cell(row, &field.name)
                || at == first && has_cell(row, request.name)
                || known(row) == row.filled() && (names_keys || at == first && heads_numbers(&top[at..]))
        };
        return rows.find(is_header).map(|(at, _)| at);
    }
    let above = &top[..top.iter().position(|row| row.has_key(request.kind))?];
    let is_widest = |at: usize| above[at..].iter().all(|row| row.cells.len() <= above[at].cells.len());
    let candidates = (0..above.len()).filter(|&at| above[at].filled() >= 2 && is_widest(at));
    candidates.map(|at| (known(&above[at]), at)).max().filter(|&(count, _)| count > 0).map(|(_, at)| at)
}

/// How many cells are usual headings. It is none in a row that has something which only an entry would have.
pub(super) fn known_headings(row: &DelimitedRow<'_>, request: MapRequest<'_>) -> usize {
    if row.cells.iter().any(|cell| is_placeholder(cell) || resembles_address(cell)) {
        return 0;
    }
    let is_known = |cell: &&String| {
        let heading = Heading::new(cell);
        // `IPv6` and `prefix 2` are headings, but `Customer 2` and `port2` are not.
        let may_have_digits = request.kind.is_address() && (heading.has(headings::NETWORK) || heading.has("ipv v"));
        cell.eq_ignore_ascii_case(request.name)
            || matches!(request.kind, MapKeyKind::Exact(field) if cell.eq_ignore_ascii_case(&field.name))
            || heading.is_usual() && (may_have_digits || !cell.contains(char::is_numeric))
    };
    row.cells.iter().filter(is_known).count()
}

fn has_cell(row: &DelimitedRow<'_>, text: &str) -> bool {
    row.cells.iter().any(|cell| cell.eq_ignore_ascii_case(text))
}

/// Whether a row is meant as an entry, even a mistyped one, and not as a title or header.
fn is_entry(row: &DelimitedRow<'_>, before: &[DelimitedRow<'_>], kind: &MapKeyKind) -> bool {
    if kind.is_text() {
        return row.filled() >= 2;
    }
    let first = row.cells.iter().find(|cell| !cell.is_empty()).map_or("", String::as_str);
    let mistyped = first.starts_with(char::is_numeric) || first.contains("::") || is_placeholder(first);
    // A row directly below a possible header is an entry, unless it has only words and so may be the header itself.
    let is_words = row.filled() >= 2
        && !row.cells.iter().any(|cell| cell.split(' ').any(|word| word.starts_with(char::is_numeric)));
    let below_header = before.last().is_some_and(|above| above.filled() >= 2 && above.line + 1 == row.line);
    row.has_key(kind) || row.cells.len() >= 2 && (mistyped && row.filled() >= 2 || below_header && !is_words)
}

/// Whether the first row ends in a word and the second in a number.
fn heads_numbers(rows: &[DelimitedRow<'_>]) -> bool {
    let ends_in_number =
        |row: &DelimitedRow<'_>| row.cells.last().is_some_and(|cell| literal::number_or_asn(cell).is_some());
    matches!(rows, [first, second, ..] if !ends_in_number(first) && ends_in_number(second))
}

/// Whether a row of one cell may be an entry with the wrong separator.
fn mentions_key(row: &DelimitedRow<'_>, kind: &MapKeyKind) -> bool {
    let mut words = row.text.split([' ', '\t', ',', ';', '|', '=']).filter(|word| !word.is_empty());
    words.any(|word| kind.parse(word).is_ok() || resembles_address(word))
}

/// Whether the text may be an address or a prefix with a typing error. Dates and times have fewer dots and colons.
fn resembles_address(text: &str) -> bool {
    let count = |marks: [char; 2]| text.matches(marks).count();
    !text.contains(' ')
        && text.contains(char::is_numeric)
        && (count(['.', '/']) >= 3 || count([':', '/']) >= 3 || text.contains("::"))
}
