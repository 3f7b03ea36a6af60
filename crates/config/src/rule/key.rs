//! What a rule reads from a flow, and the steps from that to a key.

use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use flowfold_lookup::{Literal, Map};
use flowfold_routes::RouteAttribute;
use flowfold_wire::{DataType, ElementId, Field};

use super::announced_name::AnnouncedName;

/// Something that a rule reads from a flow.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// The element is never of a list type. An enterprise element of no declared type is `Unsigned64`.
    Element(Field),
    /// `sourceIPAddress`, `destinationIPAddress`, `exporterIPAddress` and their like: whichever version the flow has.
    Address {
        v4: ElementId,
        v6: ElementId,
    },
    /// `octetsPerPacket`, a `Float64`.
    OctetsPerPacket,
    /// Text, from the options of the flow's exporter.
    Name(AnnouncedName),
    Derived(Arc<DerivedField>),
}

/// An entry of `fields`.
#[derive(Debug, PartialEq)]
pub struct DerivedField {
    /// This has the entry's name, and decides how its values are parsed.
    pub field: Field,
    pub key: Key,
}

/// Its floats are finite.
impl Eq for DerivedField {}

impl Hash for DerivedField {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.field.hash(hasher);
    }
}

impl Source {
    /// The elements that it is read from, besides the times and the counters. A derived field has none of its own.
    pub fn elements(&self) -> impl Iterator<Item = ElementId> {
        let elements = match *self {
            Self::Element(ref field) => [Some(field.element), None],
            Self::Address { v4, v6 } => [Some(v4), Some(v6)],
            Self::Name(name) => [Some(name.number()), None],
            Self::OctetsPerPacket | Self::Derived(_) => [None, None],
        };
        elements.into_iter().flatten()
    }

    /// What a field is made from, through the fields below it. A field that is looked up is its own origin.
    pub(crate) fn before_reductions(&self) -> &Self {
        match self {
            Self::Derived(derived) if !derived.key.is_looked_up() => derived.key.source.before_reductions(),
            _ => self,
        }
    }

    /// Whether it is a field whose value can be empty text. An empty element counts as absent.
    pub(crate) fn can_be_empty(&self) -> bool {
        let Self::Derived(derived) = self else { return false };
        let Key { source, steps, default, .. } = &derived.key;
        matches!(default, Some(Literal::Bytes(text)) if text.is_empty())
            || match steps.last() {
                Some(Step::Route { attribute: RouteAttribute::AsPath | RouteAttribute::Communities, .. }) => true,
                Some(_) => false,
                None => source.can_be_empty(),
            }
    }

    pub fn is_anonymized(&self) -> bool {
        matches!(self, Self::Derived(derived) if derived.key.is_anonymized())
    }

    /// Returns `None` for an address of either version.
    pub fn data_type(&self) -> Option<DataType> {
        match self {
            Self::Element(field) => Some(field.data_type),
            Self::Address { .. } => None,
            Self::OctetsPerPacket => Some(DataType::Float64),
            Self::Name(_) => Some(DataType::String),
            Self::Derived(derived) => match derived.key.output {
                KeyOutput::Address { v4: Some(_), v6: Some(_) } => None,
                _ => Some(derived.field.data_type),
            },
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub source: Source,
    /// The steps are applied in order.
    pub steps: Vec<Step>,
    /// The key's final value where the source is absent or a map has no entry.
    pub default: Option<Literal>,
    pub output: KeyOutput,
}

impl Key {
    /// Whether a map gives its value.
    pub fn is_looked_up(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Map { .. } | Step::Route { .. }))
    }

    /// Whether its value is a pseudonym, or a prefix of one.
    pub fn is_anonymized(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Anonymize(_)))
            || !self.is_looked_up() && self.source.is_anonymized()
    }

    /// The fields that it reads.
    fn sources(&self) -> impl Iterator<Item = &Source> {
        let further =
            self.steps.iter().flat_map(|step| if let Step::Map { further, .. } = step { &further[..] } else { &[] });
        [&self.source].into_iter().chain(further)
    }

    /// How many derived fields lie between it and the flow's elements.
    pub(crate) fn depth(&self) -> usize {
        let depth = |source: &Source| if let Source::Derived(derived) = source { 1 + derived.key.depth() } else { 0 };
        self.sources().map(depth).max().unwrap_or(0)
    }

    /// The name that the key is, if it is one as it stands. Such a key can get its name after its flows.
    pub fn label(&self) -> Option<AnnouncedName> {
        if let (&Source::Name(name), []) = (&self.source, &self.steps[..]) { Some(name) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Keeps an address's first bits.
    Mask { v4: u8, v6: u8 },
    /// Keeps these bits of an unsigned number.
    Bits(u64),
    /// Rounds an unsigned number down to a multiple of this size, which is never zero.
    Bucket(u64),
    /// An unsigned number in one of these sorted, disjoint ranges becomes the range's start. Other numbers are kept.
    Ranges(Vec<RangeInclusive<u64>>),
    /// Looks the value up. With `fill`, the map is used only where the flow's value of that element is zero or absent.
    /// `further` are the fields that are looked up along with the value, in a map of several key columns.
    Map { name: String, map: Arc<Map>, further: Vec<Source>, fill: Option<Field> },
    /// Looks an address up in the one of [`crate::EngineSettings::route_maps`] that has the index `map`.
    Route { name: String, map: usize, attribute: RouteAttribute, fill: Option<Field> },
    /// Replaces an address by its Crypto-PAn pseudonym under this key.
    Anonymize(Secret),
}

/// Key material, which `Debug` leaves out.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub [u8; 32]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret")
    }
}

/// How a key is written. Each field has its type's full length, and a name and an element that are unique in the rule.
#[derive(Clone, Debug, PartialEq)]
pub enum KeyOutput {
    Field(Field),
    /// An address is written as one element for each IP version. A version that cannot occur is `None`.
    Address {
        v4: Option<AddressOutput>,
        v6: Option<AddressOutput>,
    },
}

impl KeyOutput {
    /// The key's name. That of an address of either version is such as `sourceIPAddress`.
    pub fn name(&self) -> String {
        match self {
            Self::Field(field) => field.name.clone(),
            Self::Address { v4: Some(v4), v6: Some(_) } => v4.address.name.replace("IPv4", "IP"),
            Self::Address { v4, v6 } => v4.iter().chain(v6).map(|output| output.address.name.as_str()).collect(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct AddressOutput {
    pub address: Field,
    /// For a masked address: the prefix length's element and its constant value.
    pub prefix_length: Option<(Field, u8)>,
}
