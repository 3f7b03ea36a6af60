//! Columns that several layouts share, and which part of a layout fills each.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use flowfold_wire::{DataType, Field, Layout, Stream, VARIABLE, Value};

/// A spreadsheet takes no more columns than this.
const MOST_COLUMNS: usize = 16384;

#[derive(Clone, Copy)]
pub(super) enum RowLabel<'a> {
    Text(&'a str),
    Number(u32),
}

impl RowLabel<'_> {
    fn data_type(self) -> DataType {
        if matches!(self, Self::Text(_)) { DataType::String } else { DataType::Unsigned32 }
    }

    pub(super) fn value(self) -> Value<'static> {
        match self {
            Self::Text(text) => Value::Text(text.to_owned().into()),
            Self::Number(number) => Value::Unsigned(number.into()),
        }
    }
}

/// What text formats write ahead of a record's own fields, as names and values.
pub(super) fn labels(layout: &Layout) -> impl Iterator<Item = (&str, RowLabel<'_>)> {
    let rule = layout.stream.rule.as_deref().map(|rule| ("rule", RowLabel::Text(rule)));
    rule.into_iter().chain(
        layout
            .origin
            .iter()
            .map(|(name, value)| (*name, value.parse().map_or(RowLabel::Text(value), RowLabel::Number))),
    )
}

/// The field's name, made distinct if an exporter has given its element the name of a label.
pub(super) fn field_name<'a>(layout: &Layout, field: &'a Field) -> Cow<'a, str> {
    match labels(layout).any(|(name, _)| name == field.name) {
        true => format!("{} ({})", field.name, field.element).into(),
        false => field.name.as_str().into(),
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct OutputColumn {
    pub(super) name: String,
    pub(super) data_type: DataType,
}

/// What fills one column in the rows of one layout.
#[derive(Clone)]
pub(super) enum CellSource {
    Empty,
    Label(Value<'static>),
    /// The field with this index.
    Field(usize, DataType),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct OutputColumns {
    pub(super) list: Vec<OutputColumn>,
    indexes: HashMap<String, usize>,
    /// Whether a column has been left out because there are too many.
    pub(crate) overflowed: bool,
}

impl OutputColumns {
    pub(crate) fn of_streams<'a>(streams: impl IntoIterator<Item = &'a Arc<Stream>>) -> Self {
        let mut columns = Self::default();
        for stream in streams {
            if stream.rule.is_some() {
                columns.add("rule", DataType::String);
            }
            for field in &stream.columns {
                columns.add(&field.name, field.data_type);
            }
        }
        columns
    }

    /// Adds or widens columns until they hold every field of the layout. Returns whether that changed anything.
    pub(crate) fn cover(&mut self, layout: &Layout) -> bool {
        let mut changed = false;
        for (name, label) in labels(layout) {
            changed |= self.add(name, label.data_type());
        }
        for field in layout.fields.iter().filter(|field| field.length != 0) {
            changed |= self.add(&field_name(layout, field), type_as_sent(field));
        }
        changed
    }

    pub(super) fn cells(&self, layout: &Layout) -> Vec<CellSource> {
        let mut cells = vec![CellSource::Empty; self.list.len()];
        let mut fill = |name: &str, cell| {
            if let Some(&index) = self.indexes.get(name) {
                cells[index] = cell;
            }
        };
        for (name, label) in labels(layout) {
            fill(name, CellSource::Label(label.value()));
        }
        for (at, field) in layout.fields.iter().enumerate() {
            fill(&field_name(layout, field), CellSource::Field(at, field.data_type));
        }
        cells
    }

    fn add(&mut self, name: &str, data_type: DataType) -> bool {
        if let Some(&index) = self.indexes.get(name) {
            let old = self.list[index].data_type;
            self.list[index].data_type = common_type(old, data_type);
            return self.list[index].data_type != old;
        }
        if self.list.len() == MOST_COLUMNS {
            self.overflowed = true;
            return false;
        }
        self.indexes.insert(name.to_owned(), self.list.len());
        self.list.push(OutputColumn { name: name.to_owned(), data_type });
        true
    }
}

/// A type that holds whatever a field of this length can bring.
fn type_as_sent(field: &Field) -> DataType {
    match field.data_type {
        usual if usual.length() == field.length || usual.length() == VARIABLE => usual,
        usual if field.length == VARIABLE || !usual.accepts(field.length.into()) => DataType::String,
        usual if field.length > usual.length() && usual.is_unsigned() => DataType::Unsigned64,
        usual if field.length > usual.length() && usual.is_signed() => DataType::Signed64,
        usual => usual,
    }
}

pub(super) fn common_type(one: DataType, other: DataType) -> DataType {
    let same_kind =
        [DataType::is_unsigned, DataType::is_signed, DataType::is_float].iter().any(|is| is(one) && is(other));
    if one == other {
        one
    } else if same_kind {
        std::cmp::max_by_key(one, other, |data_type| data_type.length())
    } else {
        DataType::String
    }
}
