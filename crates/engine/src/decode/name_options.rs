//! Reads options records for the names of interfaces, VRFs and applications (RFC 6759).

use std::sync::atomic::Ordering::Release;

use flowfold_wire::{ElementId, ie};

use super::data_set::DataSet;
use super::exporter::Exporter;
use super::names::{NameChange, NameKind, NameScopeFields, NameTable, name_text};
use super::template::CompiledTemplate;
use crate::{Count, Counters};

/// RFC 3954, 6.1.
const V9_INTERFACE_SCOPE: ElementId = ElementId { enterprise: ElementId::V9_SCOPE, id: 2 };

/// The fields of one kind of name in an options template.
struct NamingFields {
    kind: NameKind,
    text: usize,
    /// The fields that may have the number, best first.
    numbers: Vec<usize>,
}

impl NamingFields {
    fn of(kind: NameKind, template: &CompiledTemplate) -> Option<Self> {
        let interfaces = [ie::ingressInterface, ie::egressInterface, V9_INTERFACE_SCOPE];
        let (text, numbers): (_, &[_]) = match kind {
            NameKind::Interface => (ie::interfaceName, &interfaces),
            NameKind::InterfaceDescription => (ie::interfaceDescription, &interfaces),
            NameKind::Vrf => (ie::VRFname, &[ie::ingressVRFID, ie::egressVRFID]),
            NameKind::Application => (ie::applicationName, &[ie::applicationId]),
        };
        let text = template.find(text)?;
        // Some NetFlow v9 exporters give an element's number as the type of a scope.
        let as_scope = |element| template.find(ElementId { enterprise: ElementId::V9_SCOPE, ..element });
        let numbers = numbers.iter().filter_map(|&element| template.find(element).or(as_scope(element))).collect();
        Some(Self { kind, text, numbers })
    }

    /// A record for one direction has zero in the other's field.
    fn number(&self, fields: &[&[u8]]) -> Option<u64> {
        self.numbers.iter().filter_map(|&at| self.kind.number(fields[at])).min_by_key(|&number| number == 0)
    }
}

/// `now` is the time by which names age.
pub(super) fn learn_names(table: &NameTable, exporter: &Exporter, set: &DataSet<'_>, counters: &Counters, now: u64) {
    let template = &**set.template;
    let namings: Vec<_> = NameKind::ALL.into_iter().filter_map(|kind| NamingFields::of(kind, template)).collect();
    if namings.is_empty() {
        return;
    }
    let scope = NameScopeFields::of(template);
    let origin = set.session.origin;
    let mut changes = Vec::new();
    let mut fields = Vec::new();
    let mut rest = set.bytes;
    for _ in 0..set.records {
        rest = template.definition.split_record(rest, &mut fields).expect("the decoder has counted these records");
        for naming in &namings {
            let Some(number) = naming.number(&fields) else { continue };
            let key = scope.key((naming.kind, number), (origin.address(), set.context.header.domain), |at| fields[at]);
            let text = name_text(fields[naming.text]);
            // A column cuts a name to `limits.text_length`, which is no more than this.
            let text = &text[..text.floor_char_boundary(u8::MAX.into())];
            changes.push(table.put(&exporter.names, key, text, now));
        }
    }
    if changes.iter().any(|&change| change != NameChange::Unchanged) {
        exporter.names_revision.fetch_add(1, Release);
    }
    let refused = changes.iter().filter(|&&change| change == NameChange::Refused).count();
    let message =
        format_args!("{origin}: too many names of interfaces, VRFs or applications; see limits.template_memory");
    counters.warn(Count::RefusedNames, refused, now, message);
}
