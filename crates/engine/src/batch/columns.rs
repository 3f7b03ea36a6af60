//! Which columns a batch has: one for each input that some rule reads.

use flowfold_config::{AnnouncedName, Source};
use flowfold_wire::{DataType, ElementId, Field, Semantics, ie};

use super::kind::ValueKind;

pub(crate) const START: usize = 0;
pub(crate) const END: usize = 1;
pub(crate) const OCTETS: usize = 2;
/// Every batch begins with these columns.
pub(crate) const STANDARD: [ElementId; 4] =
    [ie::flowStartMilliseconds, ie::flowEndMilliseconds, ie::octetDeltaCount, ie::packetDeltaCount];

/// What a column holds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ColumnContent {
    /// A source's value. `instead` is an element that an earlier aggregation may have left in the source's place.
    Source { source: Source, instead: Option<Field> },
    /// A name for a key. Where the name has not come yet, it holds what is needed to find it at the export.
    Label(AnnouncedName),
    /// The record's value of this element, or else 1.
    FlowCount(ElementId),
    /// As a float, the record's value of this element, or else of `deltaFlowCount`, or else 1.
    FlowFraction(ElementId),
    /// A hash that is equal for all records of one original flow.
    Identity,
    /// How much a total counter has risen since the flow's last record. It is absent where that is nothing.
    Increase(Source),
    /// A hash that tells that increase from all others. A flow's first increase has the flow's [`Self::Identity`].
    IncreaseIdentity(Source),
    /// Two words: a hash of the observation point, and the id of the file or partition that the record came in.
    Point,
}

impl ColumnContent {
    pub(crate) fn of(source: &Source) -> Self {
        Self::Source { source: source.clone(), instead: None }
    }

    pub(crate) fn kind(&self, text_length: usize) -> ValueKind {
        match self {
            // A sum may be wider than what it adds up.
            Self::Source { instead: Some(own), .. } if own.data_type == DataType::Unsigned64 => ValueKind::NUMBER,
            // Sampling may scale a counter past its type.
            Self::Source { source: Source::Element(field), .. }
                if field.data_type.is_unsigned() && is_counter(field.semantics) =>
            {
                ValueKind::NUMBER
            }
            Self::Source { source, .. } => ValueKind::of_source(source, text_length),
            &Self::Label(name) => ValueKind::of_source(&Source::Name(name), text_length),
            Self::FlowCount(_) => ValueKind::NUMBER,
            Self::FlowFraction(_) => ValueKind::Float,
            Self::Increase(source) => Self::of(source).kind(text_length),
            Self::Identity | Self::IncreaseIdentity(_) | Self::Point => ValueKind::V6,
        }
    }
}

pub(crate) fn is_counter(semantics: Semantics) -> bool {
    matches!(semantics, Semantics::DeltaCounter | Semantics::TotalCounter)
}

/// The columns that a set of rules needs, each once.
#[derive(Debug)]
pub(crate) struct ColumnSet {
    pub(crate) contents: Vec<ColumnContent>,
    pub(crate) text_length: usize,
}

impl ColumnSet {
    pub(crate) fn new(text_length: usize) -> Self {
        Self { contents: STANDARD.map(|id| ColumnContent::of(&Source::Element(Field::of(id)))).into(), text_length }
    }

    pub(crate) fn index(&mut self, content: ColumnContent) -> usize {
        let standard = match &content {
            ColumnContent::Source { source: Source::Element(field), instead: None } => {
                STANDARD.iter().position(|&element| element == field.element)
            }
            _ => None,
        };
        standard.or_else(|| self.contents.iter().position(|known| *known == content)).unwrap_or_else(|| {
            self.contents.push(content);
            self.contents.len() - 1
        })
    }

    pub(crate) fn kind(&self, column: usize) -> ValueKind {
        self.contents[column].kind(self.text_length)
    }
}
