//! Finished rows on their way to an output: IPFIX data records, with names and types beside them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::{DataType, Element, ElementId, FieldSpec, Semantics, Template, split_field};

/// An element as an output shows it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    /// May come from an exporter, so writers escape it. Unique within a layout.
    pub name: String,
    pub element: ElementId,
    pub data_type: DataType,
    pub semantics: Semantics,
    pub length: u16,
}

impl Field {
    /// An IANA element or its RFC 5103 reverse at full size; anything else as octets named `PEN/ID`.
    pub fn of(element: ElementId) -> Self {
        let reverse = element.enterprise == ElementId::REVERSE;
        let (name, data_type, semantics) =
            match Element::by_id(if reverse { ElementId::iana(element.id) } else { element }) {
                Some(known) if reverse => (known.reverse_name(), known.data_type, known.semantics),
                Some(known) => (known.name.to_owned(), known.data_type, known.semantics),
                None => (element.to_string(), DataType::OctetArray, Semantics::Default),
            };
        Self { name, element, data_type, semantics, length: data_type.length() }
    }
}

/// One rule's rows, or the records of one observation domain in `dump`.
#[derive(Debug, Default)]
pub struct Stream {
    /// Text formats write it first, as `rule`. `dump` has none.
    pub rule: Option<String>,
    /// The observation domain of its IPFIX messages.
    pub domain: u32,
    /// The columns of formats that need them up front. A layout fills those of its names, and leaves the others empty.
    pub columns: Vec<Field>,
}

/// One template of a stream. A stream has several where its rows differ in IP version or in absent values.
#[derive(Debug, Default)]
pub struct Layout {
    pub id: LayoutId,
    pub stream: Arc<Stream>,
    pub fields: Vec<Field>,
    /// For options records, how many of the first fields are the scope.
    pub scope: Option<u16>,
    /// How many of the first fields (times and keys) tell one row from another.
    pub key_fields: usize,
    /// Options records that IPFIX outputs send along with the template, and that other formats leave out.
    /// Where their first field is `templateId`, the output writes in the id that it gave this layout.
    pub options: Vec<Records>,
    /// The layouts that RFC 6313 lists in these records refer to, by template id.
    pub sub_layouts: BTreeMap<u16, Arc<Layout>>,
    /// For `dump`: what the message said beside the record, as names and text, such as the exporter's address.
    pub origin: Vec<(&'static str, String)>,
}

/// Unique in the process, so that outputs can cache by it. `default()` draws a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LayoutId(u64);

impl Default for LayoutId {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl Layout {
    pub fn template(&self) -> Template {
        let spec = |field: &Field| FieldSpec { element: field.element, length: field.length };
        Template { fields: self.fields.iter().map(spec).collect(), scope: self.scope }
    }
}

/// Whole data records of one layout, back to back.
#[derive(Clone, Debug)]
pub struct Records {
    pub layout: Arc<Layout>,
    pub count: usize,
    pub bytes: Vec<u8>,
    /// Set on partial aggregates: equal numbers must reach the same consumer.
    pub partition: Option<u32>,
}

impl Records {
    pub fn new(layout: Arc<Layout>) -> Self {
        Self { layout, count: 0, bytes: Vec::new(), partition: None }
    }

    /// Calls `visit` with each record's octets and its fields' values.
    #[inline]
    pub fn for_each<'a>(&'a self, mut visit: impl FnMut(&'a [u8], &[&'a [u8]])) {
        let mut rest = &self.bytes[..];
        let mut values = Vec::with_capacity(self.layout.fields.len());
        for _ in 0..self.count {
            let record = rest;
            values.clear();
            for field in &self.layout.fields {
                let Some(value) = split_field(&mut rest, field.length) else { return };
                values.push(value);
            }
            visit(&record[..record.len() - rest.len()], &values);
        }
    }
}
