//! Finds elements by name or by id.

use std::collections::HashMap;

use flowfold_wire::{DataType, Element, ElementId, Field, REGISTRY, ie};

use crate::Source;
use crate::error::{require, unknown_name};

/// IPFIX has 15 bits for an element's id.
pub(crate) const LAST_ID: u16 = 32_767;
const OCTETS_PER_PACKET: &str = "octetsPerPacket";
pub(crate) const FRACTIONAL_FLOWS: &str = "fractionalFlowCount";
const DURATION: &str = "duration";

/// IANA's elements and those that the configuration declares.
#[derive(Default)]
pub(crate) struct ElementCatalog {
    declared: Vec<Field>,
}

impl ElementCatalog {
    pub(crate) fn declare(&mut self, field: Field) {
        self.declared.push(field);
    }

    pub(crate) fn declared(&self) -> HashMap<ElementId, Field> {
        self.declared.iter().map(|field| (field.element, field.clone())).collect()
    }

    pub(crate) fn by_id(&self, element: ElementId) -> Option<Field> {
        let declared = self.declared.iter().find(|field| field.element == element).cloned();
        declared.or_else(|| Element::by_id(crate::literal::forward(element)).map(|_| Field::of(element)))
    }

    /// The element with this name or `PEN/ID`, if it is known.
    pub(crate) fn field(&self, name: &str) -> Option<Field> {
        let reverse = || {
            let (head, tail) = name.split_at_checked("reverse".len())?;
            Element::by_name(tail).filter(|_| head.eq_ignore_ascii_case("reverse")).map(|element| element.id.reverse())
        };
        let declared =
            || self.declared.iter().find(|field| field.name.eq_ignore_ascii_case(name)).map(|field| field.element);
        self.by_id(
            Element::by_name(name)
                .map(|element| element.id)
                .or_else(reverse)
                .or_else(declared)
                .or_else(|| numeric_id(name))?,
        )
    }

    /// The IPv4 and IPv6 elements behind a name such as `sourceIPAddress`.
    pub(crate) fn address_pair(&self, name: &str) -> Option<(Field, Field)> {
        let name = name.to_ascii_lowercase();
        let stem = name.strip_suffix("ipaddress")?;
        let version = |version: u8, data_type| {
            self.field(&format!("{stem}ipv{version}address")).filter(|field| field.data_type == data_type)
        };
        version(4, DataType::Ipv4Address).zip(version(6, DataType::Ipv6Address))
    }

    pub(crate) fn source(&self, name: &str) -> Result<Source, String> {
        self.source_among(name, Vec::new)
    }

    /// As [`Self::source`]. For an unknown name it may also suggest one of the `others`.
    pub(crate) fn source_among(&self, name: &str, others: impl Fn() -> Vec<String>) -> Result<Source, String> {
        let name = name.trim();
        if let Some(field) = self.field(name) {
            require(!field.data_type.is_list(), format!("{} is a list, which rules cannot read", field.name))?;
            Ok(Source::Element(field))
        } else if let Some((v4, v6)) = self.address_pair(name) {
            Ok(Source::Address { v4: v4.element, v6: v6.element })
        } else if let Some(element) = numeric_id(name) {
            Ok(Source::Element(Field { data_type: DataType::Unsigned64, length: 8, ..Field::of(element) }))
        } else if name.eq_ignore_ascii_case(DURATION) {
            Ok(Source::Element(Field::of(ie::flowDurationMilliseconds)))
        } else if name.eq_ignore_ascii_case(OCTETS_PER_PACKET) {
            Ok(Source::OctetsPerPacket)
        } else if name.eq_ignore_ascii_case(FRACTIONAL_FLOWS) {
            Err(format!("{FRACTIONAL_FLOWS} can only stand alone in `values`"))
        } else if let Some(meant) = common_alias(name) {
            Err(format!("unknown element `{name}`; did you mean `{meant}`?"))
        } else {
            let reverse = REGISTRY.iter().filter(|_| name.to_lowercase().starts_with("rev")).map(Element::reverse_name);
            Err(unknown_name("element", name, self.names().into_iter().chain(reverse).chain(others())))
        }
    }

    /// The name under which the source is written.
    pub(crate) fn name_of(&self, source: &Source) -> String {
        match source {
            Source::Element(field) => field.name.clone(),
            Source::Address { v4, .. } => either_version(&self.field_by_id(*v4).name),
            Source::OctetsPerPacket => OCTETS_PER_PACKET.to_owned(),
            Source::Name(name) => name.field_name().to_owned(),
            Source::Derived(derived) => derived.field.name.clone(),
        }
    }

    /// The field of an element, such as one of the two in a [`Source::Address`]. It need not be a known element.
    pub(crate) fn field_by_id(&self, element: ElementId) -> Field {
        self.by_id(element).unwrap_or_else(|| Field::of(element))
    }

    /// Every name that a rule may use, except the reverse elements.
    pub(crate) fn names(&self) -> Vec<String> {
        let single =
            REGISTRY.iter().filter(|element| !element.data_type.is_list()).map(|element| element.name.to_owned());
        let pairs = REGISTRY.iter().filter(|element| element.data_type == DataType::Ipv4Address);
        let pairs = pairs.map(|element| either_version(element.name)).filter(|name| self.address_pair(name).is_some());
        let derived = [DURATION, OCTETS_PER_PACKET, FRACTIONAL_FLOWS].map(String::from);
        single.chain(pairs).chain(derived).chain(self.declared.iter().map(|field| field.name.clone())).collect()
    }
}

fn either_version(v4_name: &str) -> String {
    v4_name.replace("IPv4", "IP")
}

/// Maps other flow tools' names to IANA's, where the spellings differ too much for the usual suggestion.
fn common_alias(name: &str) -> Option<&'static str> {
    Some(match name.to_ascii_lowercase().replace(['_', '-'], "").as_str() {
        "bytes" | "octets" | "inbytes" => "octetDeltaCount",
        "packets" | "pkts" | "inpkts" => "packetDeltaCount",
        "flows" => "deltaFlowCount",
        "proto" | "protocol" => "protocolIdentifier",
        "src" | "srcip" | "srcaddr" | "srchost" => "sourceIPAddress",
        "dst" | "dstip" | "dstaddr" | "dsthost" => "destinationIPAddress",
        "srcport" | "sourceport" => "sourceTransportPort",
        "dstport" | "destinationport" | "port" => "destinationTransportPort",
        "srcas" => "bgpSourceAsNumber",
        "dstas" => "bgpDestinationAsNumber",
        "flags" | "tcpflags" => "tcpControlBits",
        _ => return None,
    })
}

/// Parses `PEN/ID`. Ids above 32,767 exist only in NetFlow v9, which has no enterprise numbers.
pub(crate) fn numeric_id(text: &str) -> Option<ElementId> {
    let (enterprise, id) = text.split_once('/')?;
    let element = ElementId { enterprise: enterprise.trim().parse().ok()?, id: id.trim().parse().ok()? };
    (element.enterprise == 0 || element.id <= LAST_ID).then_some(element)
}
