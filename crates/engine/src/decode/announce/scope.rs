//! The scope of an announcement: the values that a flow must have for it to apply.

use std::net::IpAddr;

use flowfold_wire::{ElementId, ie, read_unsigned};

use crate::decode::sampling::RATE_ELEMENTS;
use crate::decode::template::CompiledTemplate;
use crate::table::STABLE;

/// The elements that name an exporter, best first. A scope has any of them as `exporterIPv4Address`.
pub(crate) const EXPORTER_ADDRESSES: [ElementId; 4] = [
    ie::originalExporterIPv4Address,
    ie::originalExporterIPv6Address,
    ie::exporterIPv4Address,
    ie::exporterIPv6Address,
];

/// Devices put these after an options template's scope, and still mean them as part of it.
const IMPLIED: [ElementId; 9] = [
    ie::selectorId,
    ie::selectionSequenceId,
    ie::ingressInterface,
    ie::egressInterface,
    ie::lineCardId,
    ie::observationPointId,
    ie::templateId,
    ie::exporterIPv4Address,
    ie::observationDomainId,
];

/// In these, zero stands for "no particular one".
pub(super) const UNSET_AT_ZERO: [ElementId; 5] =
    [ie::ingressInterface, ie::egressInterface, ie::templateId, ie::exporterIPv4Address, ie::observationDomainId];

/// Elements and their values, sorted by element. An empty scope covers the whole exporter.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scope(Vec<(ElementId, u64)>);

impl Scope {
    pub(crate) const MOST_PARTS: usize = 8;

    /// Of two values for one element, the first counts.
    pub(crate) fn new(parts: impl IntoIterator<Item = (ElementId, u64)>) -> Self {
        let is_set = |(element, value): &(ElementId, u64)| *value != 0 || !UNSET_AT_ZERO.contains(element);
        let mut kept: Vec<(ElementId, u64)> = Vec::new();
        for part in parts.into_iter().filter(is_set) {
            if kept.len() < Self::MOST_PARTS && kept.iter().all(|(element, _)| *element != part.0) {
                kept.push(part);
            }
        }
        kept.sort_unstable();
        Self(kept)
    }

    /// The scope of an options record with these `fields`.
    pub(crate) fn of_record(template: &CompiledTemplate, fields: &[&[u8]]) -> Self {
        let declared = usize::from(template.definition.scope.unwrap_or(0));
        let parts = template.definition.fields.iter().zip(fields).enumerate().filter_map(|(at, (spec, bytes))| {
            let element = canonical(spec.element)?;
            let counts = at < declared && !RATE_ELEMENTS.contains(&element) || IMPLIED.contains(&element);
            (counts && !bytes.is_empty()).then(|| (element, value_of(bytes)))
        });
        Self::new(parts)
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = (ElementId, u64)> + Clone {
        self.0.iter().copied()
    }

    pub(crate) fn get(&self, element: ElementId) -> Option<u64> {
        self.parts().find(|(own, _)| *own == element).map(|(_, value)| value)
    }
}

/// The one element by which scopes know several that mean the same. Returns `None` for one that narrows nothing.
fn canonical(element: ElementId) -> Option<ElementId> {
    // RFC 3954, 6.1 numbers the scopes of NetFlow v9.
    Some(match (element.enterprise, element.id) {
        (ElementId::V9_SCOPE, 0 | 1) => return None,
        (ElementId::V9_SCOPE, 2) => ie::ingressInterface,
        (ElementId::V9_SCOPE, 3) => ie::lineCardId,
        (ElementId::V9_SCOPE, 4) => ie::meteringProcessId,
        (ElementId::V9_SCOPE, 5) => ie::templateId,
        (ElementId::V9_SCOPE, id) => return canonical(ElementId::iana(id)),
        _ if element == ie::paddingOctets => return None,
        _ if element == ie::samplerId => ie::selectorId,
        _ if EXPORTER_ADDRESSES.contains(&element) => ie::exporterIPv4Address,
        _ => element,
    })
}

/// A field as a number. One that is too long is hashed, without the zeros that pad it.
#[inline]
pub(super) fn value_of(bytes: &[u8]) -> u64 {
    if bytes.len() <= size_of::<u64>() {
        return read_unsigned(bytes);
    }
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| STABLE[0].bytes(0, &bytes[..=last]))
}

pub(super) fn value_of_address(address: IpAddr) -> u64 {
    match address {
        IpAddr::V4(address) => value_of(&address.octets()),
        IpAddr::V6(address) => value_of(&address.octets()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_scope_of_netflow_v9_is_its_ipfix_element() {
        let scopes = [1, 2, 3, 4, 5].map(|id| canonical(ElementId { enterprise: ElementId::V9_SCOPE, id }));
        let elements = [ie::ingressInterface, ie::lineCardId, ie::meteringProcessId, ie::templateId];
        assert_eq!((scopes[0], &scopes[1..]), (None, &elements.map(Some)[..]));
    }
}
