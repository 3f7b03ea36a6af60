//! Lines and aligned tables. All text passes through `printable` here, so none of it can steer the terminal.

use console::{Alignment, Style, measure_text_width, pad_str, truncate_str};

const CELL_WIDTH: usize = 48;

#[derive(Default)]
pub(super) struct Line {
    text: String,
    style: Style,
}

impl Line {
    fn new(text: &str, style: Style) -> Self {
        Self { text: printable(text), style }
    }

    pub(super) fn plain(text: String) -> Self {
        Self::new(&text, Style::new())
    }

    pub(super) fn heading(text: String) -> Self {
        Self::new(&text, Style::new().bold())
    }

    pub(super) fn warning(text: String) -> Self {
        Self::new(&text, Style::new().red())
    }

    /// Stops short of the last column, in which terminals differ about wrapping.
    pub(super) fn styled(&self, width: usize) -> String {
        self.style.apply_to(truncate_str(&self.text, width.saturating_sub(1), "")).to_string()
    }
}

/// Escapes control characters, and those that reorder or break a line.
fn printable(text: &str) -> String {
    let steers = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub(super) struct Grid {
    /// The headings, then the rows.
    rows: Vec<Vec<String>>,
    /// So many leading columns are text, and aligned to the left.
    text_columns: usize,
}

impl Grid {
    pub(super) fn new<H, R>(text_columns: usize, headings: H, rows: impl IntoIterator<Item = R>) -> Self
    where
        H: IntoIterator<Item: AsRef<str>>,
        R: IntoIterator<Item = String>,
    {
        let cell = |text: &str| truncate_str(&printable(text), CELL_WIDTH, "…").into_owned();
        let mut all = vec![headings.into_iter().map(|text| cell(text.as_ref())).collect()];
        all.extend(rows.into_iter().map(|row| row.into_iter().map(|text| cell(&text)).collect::<Vec<_>>()));
        Self { rows: all, text_columns }
    }

    /// A blank line, the headings and at most `most` rows; nothing if there are no rows.
    pub(super) fn lines(&self, most: usize) -> Vec<Line> {
        let shown = &self.rows[..self.rows.len().min(most.saturating_add(1))];
        let width =
            |column| shown.iter().filter_map(|row| row.get(column)).map(|c: &String| measure_text_width(c)).max();
        let widths: Vec<_> = (0..shown[0].len()).filter_map(width).collect();
        let join = |row: &[String]| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
                pad_str(cell, width, if column < self.text_columns { Alignment::Left } else { Alignment::Right }, None)
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        let hidden = self.rows.len() - shown.len();
        let more = if hidden > 0 { format!("  (+{hidden})") } else { String::new() };
        let head = [Line::default(), Line::heading(join(&shown[0]) + &more)];
        let body = shown[1..].iter().map(|row| Line::plain(join(row)));
        if shown.len() == 1 { Vec::new() } else { head.into_iter().chain(body).collect() }
    }
}
