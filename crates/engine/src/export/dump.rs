//! Records as they were sent, with names and types put to their fields.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use flowfold_wire::{DataType, ElementId, Field, Layout, Records, Stream, Version};

use crate::decode::{DataSet, Known, Origin, SetSink, Shape, Tally};

/// How deep RFC 6313 lists are followed into one another.
const LIST_DEPTH: usize = 4;

/// The configuration's word goes before the exporter's.
pub(super) fn named(element: ElementId, declared: &HashMap<ElementId, Field>, known: &Known) -> Field {
    const V9_SCOPES: [&str; 5] = ["scopeSystem", "scopeInterface", "scopeLineCard", "scopeCache", "scopeTemplate"];
    let field = declared.get(&element).or(known.types.get(&element)).cloned().unwrap_or_else(|| Field::of(element));
    if element.enterprise != ElementId::V9_SCOPE {
        return field;
    }
    let name = V9_SCOPES
        .get(usize::from(element.id).wrapping_sub(1))
        .map_or(format!("scope{}", element.id), |&name| name.to_owned());
    Field { name, data_type: DataType::Unsigned64, ..field }
}

/// A session, and a template id in it.
type TemplateKey = (Origin, Version, u32, u16);
/// A template's digest, and its session's stamp.
type MadeFor = (u128, u64);

pub struct Dumper<F> {
    declared: HashMap<ElementId, Field>,
    layouts: HashMap<TemplateKey, (MadeFor, Arc<Layout>)>,
    streams: HashMap<u32, Arc<Stream>>,
    emit: F,
}

impl<F: FnMut(Records)> Dumper<F> {
    pub fn new(declared: HashMap<ElementId, Field>, emit: F) -> Self {
        Self { declared, layouts: HashMap::new(), streams: HashMap::new(), emit }
    }

    fn layout(
        &self,
        shape: &Shape,
        known: &Known,
        stream: &Arc<Stream>,
        sub_layouts: &BTreeMap<u16, Arc<Layout>>,
    ) -> Layout {
        let mut seen = HashMap::from(["exporter", "domain", "template", "record"].map(|name| (name.to_owned(), 1)));
        let field = |spec: &flowfold_wire::FieldSpec| {
            let mut field = Field { length: spec.length, ..named(spec.element, &self.declared, known) };
            let times = seen.entry(field.name.clone()).and_modify(|times| *times += 1).or_insert(1);
            if *times > 1 {
                field.name += &format!("#{times}");
            }
            field
        };
        let fields: Vec<_> = shape.template.fields.iter().map(field).collect();
        let has_lists = fields.iter().any(|field| field.data_type.is_list());
        let sub_layouts = if has_lists { sub_layouts.clone() } else { BTreeMap::new() };
        Layout { stream: stream.clone(), fields, scope: shape.template.scope, sub_layouts, ..Layout::default() }
    }

    fn top_layout(&mut self, set: &DataSet<'_>) -> Arc<Layout> {
        let domain = set.context.header.domain;
        let stream =
            self.streams.entry(domain).or_insert_with(|| Arc::new(Stream { domain, ..Stream::default() })).clone();
        let mut below = BTreeMap::new();
        let has_lists = set
            .shape
            .template
            .fields
            .iter()
            .any(|spec| named(spec.element, &self.declared, set.known).data_type.is_list());
        for _ in 0..if has_lists { LIST_DEPTH } else { 0 } {
            let layout =
                |(&id, shape): (&u16, &Arc<Shape>)| (id, Arc::new(self.layout(shape, set.known, &stream, &below)));
            below = set.known.templates.iter().map(layout).collect();
        }
        let mut origin: Vec<_> =
            set.context.origin.address().map(|address| ("exporter", address.to_string())).into_iter().collect();
        origin.extend([("domain", domain.to_string()), ("template", set.context.template.to_string())]);
        origin.extend(set.shape.template.scope.map(|_| ("record", "options".to_owned())));
        Arc::new(Layout { origin, ..self.layout(set.shape, set.known, &stream, &below) })
    }
}

impl<F: FnMut(Records)> SetSink for Dumper<F> {
    fn flows(&mut self, set: DataSet<'_>) -> Tally {
        const MOST_LAYOUTS: usize = 16384;
        if self.layouts.len() >= MOST_LAYOUTS {
            self.layouts.clear();
            self.streams.clear();
        }
        let key = (set.context.origin, set.context.header.version, set.context.header.domain, set.context.template);
        let state = (set.shape.digest, set.known.stamp);
        let cached =
            self.layouts.get(&key).filter(|(made_for, _)| *made_for == state).map(|(_, layout)| layout.clone());
        let layout = cached.unwrap_or_else(|| self.top_layout(&set));
        self.layouts.insert(key, (state, layout.clone()));

        let tally = set.tally();
        let mut records = Records { count: tally.records, bytes: set.bytes.to_vec(), ..Records::new(layout) };
        let mut length = 0;
        records.for_each(|record, _| length += record.len());
        records.bytes.truncate(length);
        if records.count > 0 {
            (self.emit)(records);
        }
        tally
    }

    fn options(&mut self, set: DataSet<'_>) {
        self.flows(set);
    }
}
