//! The load plan of a template: how each column of a batch is filled from its records.

use std::sync::Arc;

use flowfold_config::{Normalize, Source};
use flowfold_wire::{DataType, Element, ElementId, Field, Semantics, ie};

use super::direction::Direction;
use super::identity::{ENDPOINTS, FirewallEvents, FlowIdentity};
use super::names::NameLoad;
use super::sampled_packet::SampledPacket;
use super::settings::NormalizeSettings;
use super::times::TimeFields;
use super::unpacking::Unpacking;
use crate::batch::{BATCH, Batch, ColumnContent, OCTETS, STANDARD, float_word, is_counter};
use crate::decode::{CompiledTemplate, RateFields};
use crate::own_elements::OwnElements;

const PREFIX_LENGTHS: [[ElementId; 2]; 2] = [
    [ie::sourceIPv4PrefixLength, ie::destinationIPv4PrefixLength],
    [ie::sourceIPv6PrefixLength, ie::destinationIPv6PrefixLength],
];

/// For octets and for packets: the delta counter, the initiator's, the responder's, the total, and the egress one.
const COUNTERS: [[ElementId; 5]; 2] = [
    [ie::octetDeltaCount, ie::initiatorOctets, ie::responderOctets, ie::octetTotalCount, ie::postOctetDeltaCount],
    [ie::packetDeltaCount, ie::initiatorPackets, ie::responderPackets, ie::packetTotalCount, ie::postPacketDeltaCount],
];

const LAYER_2_COUNTERS: [ElementId; 2] = [ie::layer2OctetDeltaCount, ie::layer2FrameDeltaCount];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Load {
    Absent,
    Constant(u64),
    Field(usize),
    /// A copy of one of the standard columns.
    Standard(usize),
    /// A field that sampling scales.
    Counter(usize),
    /// A field that applies only in records of one IP version.
    OfVersion {
        field: usize,
        v6: bool,
    },
    /// The IPv4 and the IPv6 field of an address. A source or destination address has the flow's IP version. For any
    /// other address, the field that is not zero counts.
    EitherVersion {
        fields: [usize; 2],
        endpoint: bool,
    },
    /// A running total, of which only the increase counts.
    Total(usize),
    /// The `flowDirection` of a reverse direction, from that of the forward one in this field.
    OppositeDirection(usize),
    /// The IP version of a record whose template has addresses of both.
    IpVersion,
    /// How many flows a record stands for.
    Flows(usize),
    /// The sampled packet's source address for 0, and its destination address for 1.
    FrameAddress(usize),
    /// One of the sampled packet's numbers, by [`SampledPacket::index_of`].
    FrameNumber(usize),
    /// The sampled packet's IP length, or else the frame size in this field.
    FrameOctets(Option<usize>),
    Exporter,
    Domain,
    Duration,
    OctetsPerPacket,
    Identity,
    Name(NameLoad),
    /// The hash of these fields, which name the observation point.
    Point(Vec<usize>),
}

impl Load {
    /// The field that this load copies, before any scaling.
    fn plain_field(&self) -> Option<usize> {
        if let Self::Field(field) | Self::Total(field) | Self::Counter(field) = *self { Some(field) } else { None }
    }
}

/// How one direction of the records is loaded.
#[derive(Debug)]
pub(crate) struct UniflowPlan {
    pub(crate) reverse: bool,
    pub(super) times: TimeFields,
    /// How the octets and the packets are loaded.
    pub(super) counters: [Load; 2],
    /// There is a load for each column after the standard ones.
    pub(super) loads: Vec<Load>,
    pub(super) identity: FlowIdentity,
    /// This is set if the counters are those of a firewall's events.
    pub(super) firewall: Option<FirewallEvents>,
    pub(super) unpacking: Unpacking,
    /// Whether unpacking leaves nothing to do but to convert the times and to scale octets and packets.
    pub(super) is_plain: bool,
}

impl UniflowPlan {
    /// The field with the start that identifies a flow.
    pub(crate) fn start_field(&self) -> Option<usize> {
        self.times.start_field()
    }

    /// Whether the times depend on any of RFC 5103's reverse elements.
    pub(crate) fn has_reverse_times(&self, template: &CompiledTemplate) -> bool {
        self.times.sources().any(|at| template.definition.fields[at].element.enterprise == ElementId::REVERSE)
    }

    pub(super) fn has_totals(&self) -> bool {
        self.counters.iter().any(|load| matches!(load, Load::Total(_)))
    }
}

/// The fields that tell a record's IP version, in a template with addresses of both versions.
#[derive(Debug)]
pub(super) struct BothVersions {
    pub(super) endpoints: [Vec<usize>; 2],
    pub(super) version: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct LoadPlan {
    pub(crate) template: Arc<CompiledTemplate>,
    pub(crate) uniflows: Vec<UniflowPlan>,
    pub(crate) rate: RateFields,
    pub(super) both_versions: Option<BothVersions>,
    /// The field with a sampled packet, and whether it starts at the Ethernet header.
    pub(super) frame: Option<(usize, bool)>,
    /// The field with partial aggregates, if the records hold those and not flows.
    pub(crate) partial: Option<usize>,
    pub(crate) post_counters_reverse: bool,
    /// Whether the octets or packets of either direction depend on a flow's earlier records.
    pub(crate) has_totals: bool,
}

impl LoadPlan {
    pub(super) fn new(
        template: &Arc<CompiledTemplate>,
        settings: &NormalizeSettings,
        post_counters_reverse: bool,
    ) -> Self {
        let normalize = settings.steps;
        let sections =
            [(ie::dataLinkFrameSection, true), (ie::layer2packetSectionData, true), (ie::ipHeaderPacketSection, false)];
        let frame = sections.iter().find_map(|&(element, ethernet)| Some((template.find(element)?, ethernet)));
        let frame = frame.filter(|_| normalize.derive_counters);
        let endpoints =
            ENDPOINTS.map(|pair| pair.iter().filter_map(|&element| template.find(element)).collect::<Vec<_>>());
        let has_both = endpoints.iter().all(|fields| !fields.is_empty());

        let uniflow = |reverse| {
            let direction = Direction { template, reverse };
            let planner = Planner {
                direction,
                normalize,
                post_counters_reverse,
                has_both,
                has_frame: frame.is_some(),
                own: settings.own,
            };
            let times = TimeFields::new(direction);
            let counters = [0, 1].map(|which| planner.counter(which));
            let contents = &settings.columns.contents[STANDARD.len()..];
            let loads: Vec<_> = contents.iter().map(|content| planner.load(content)).collect();
            let fields = times.fields().into_iter().chain(counters.iter().chain(&loads).map(Load::plain_field));
            let unpacking = Unpacking::new(template, &settings.columns, fields);
            let is_copy = |(at, load): (usize, &Load)| matches!(load, Load::Field(_)) && unpacking.fills(OCTETS + at);
            let is_of_connection = |which: usize| {
                let fields = COUNTERS[which][1..=2].iter().filter_map(|&element| template.find(element));
                fields.map(Load::Field).any(|load| load == counters[which])
            };
            let firewall = FirewallEvents::of(template, times.start_field()).filter(|_| is_of_connection(0));
            let is_plain = !reverse && firewall.is_none() && counters.iter().chain(&loads).enumerate().all(is_copy);
            let identity = FlowIdentity::new(template, times.start_field());
            UniflowPlan { reverse, times, counters, loads, identity, firewall, unpacking, is_plain }
        };
        let mut uniflows = vec![uniflow(false)];
        if normalize.split_biflows {
            let reverse = uniflow(true);
            if reverse.counters != [Load::Absent, Load::Absent] {
                uniflows.push(reverse);
            }
        }
        let asks_version =
            |load: &Load| matches!(load, Load::OfVersion { .. } | Load::EitherVersion { .. } | Load::IpVersion);
        let has_both = has_both && uniflows.iter().flat_map(|uniflow| &uniflow.loads).any(asks_version);
        Self {
            template: template.clone(),
            has_totals: uniflows.iter().any(|uniflow| uniflow.has_totals() || uniflow.firewall.is_some()),
            uniflows,
            rate: RateFields::of(template),
            both_versions: has_both.then(|| BothVersions { endpoints, version: template.find_number(ie::ipVersion) }),
            frame,
            partial: template.find(settings.partial_element),
            post_counters_reverse,
        }
    }

    /// How many more of these records the batch takes.
    #[inline(always)]
    pub(super) fn room_in(&self, batch: &Batch) -> usize {
        let free = BATCH - batch.len;
        if self.uniflows.len() == 1 { free } else { free / 2 }
    }

    /// Whether this field gives the octets or the packets of either direction.
    pub(crate) fn counts_by(&self, field: usize) -> bool {
        let counters = self.uniflows.iter().flat_map(|uniflow| &uniflow.counters);
        let is_counter = COUNTERS.as_flattened().contains(&self.template.definition.fields[field].element);
        is_counter && counters.into_iter().any(|load| matches!(load, Load::Field(at) | Load::Total(at) if *at == field))
    }
}

/// Whether a field is multiplied by the sampling rate.
pub(crate) fn is_scaled(field: &Field) -> bool {
    let iana = matches!(field.element.enterprise, 0 | ElementId::REVERSE).then(|| ElementId::iana(field.element.id));
    let units = iana.and_then(Element::by_id).map(|known| known.units);
    matches!(units, Some("octets" | "packets" | "frames"))
        && is_counter(field.semantics)
        && field.data_type.is_unsigned()
}

struct Planner<'a> {
    direction: Direction<'a>,
    normalize: Normalize,
    post_counters_reverse: bool,
    has_both: bool,
    has_frame: bool,
    own: OwnElements,
}

impl Planner<'_> {
    /// `which` is 0 for octets and 1 for packets.
    fn counter(&self, which: usize) -> Load {
        let [delta, initiator, responder, total, post] = COUNTERS[which];
        let template = self.direction.template;
        let reverse = self.direction.reverse;
        let sent = |element, applies: bool| template.find(element).filter(|_| applies).map(Load::Field);
        let derived = || {
            let lacks_delta = template.find(delta).is_none();
            sent(if reverse { responder } else { initiator }, lacks_delta)
                .or_else(|| self.direction.find(total).map(Load::Total))
                .or_else(|| sent(post, reverse == self.post_counters_reverse))
                .or_else(|| self.packet_report(which).filter(|_| !reverse))
                .or_else(|| self.direction.find_number(LAYER_2_COUNTERS[which]).map(Load::Field))
        };
        let own = self.direction.find(delta).map(Load::Field);
        own.or_else(|| derived().filter(|_| self.normalize.derive_counters)).unwrap_or(Load::Absent)
    }

    /// The counter of a record that describes one packet and has no counters itself (RFC 5476).
    fn packet_report(&self, which: usize) -> Option<Load> {
        let template = self.direction.template;
        let first = |elements: &[ElementId]| elements.iter().find_map(|&element| template.find_number(element));
        let ip_length = first(&[ie::ipTotalLength, ie::totalLengthIPv4]).map(Load::Field);
        let frame_size = first(&[ie::dataLinkFrameSize, ie::layer2packetSectionSize]);
        let octets =
            ip_length.or(self.has_frame.then_some(Load::FrameOctets(frame_size))).or(frame_size.map(Load::Field))?;
        let counts = |which: usize| COUNTERS[which].iter().any(|&element| template.find(element).is_some());
        (self.has_frame || !counts(1 - which)).then_some(if which == 0 { octets } else { Load::Constant(1) })
    }

    fn load(&self, content: &ColumnContent) -> Load {
        // A reverse direction stands for as many flows as its record does.
        let sent = |element| self.direction.template.find_number(element);
        let load = match content {
            ColumnContent::Source { source, instead } => {
                // A float cannot stand in for the signed numbers that it is the sum of.
                let is_signed = source.data_type().is_some_and(DataType::is_signed);
                let own = instead.as_ref().filter(|own| own.data_type.is_signed() == is_signed);
                own.and_then(|own| self.direction.template.find(own.element))
                    .map(Load::Field)
                    .or_else(|| self.source(source))
            }
            ColumnContent::FlowCount(element) => Some(sent(*element).map_or(Load::Constant(1), Load::Flows)),
            ColumnContent::FlowFraction(own) => {
                let one = Load::Constant(float_word(1.0));
                Some(sent(*own).map(Load::Field).or(sent(ie::deltaFlowCount).map(Load::Flows)).unwrap_or(one))
            }
            &ColumnContent::Label(name) => NameLoad::new(name, true, self.direction).map(Load::Name),
            ColumnContent::Increase(source) => self.source(source),
            ColumnContent::Identity | ColumnContent::IncreaseIdentity(_) => Some(Load::Identity),
            ColumnContent::Point => {
                let exporter =
                    [ie::originalExporterIPv4Address, ie::originalExporterIPv6Address, ie::exporterIPv4Address];
                let elements =
                    exporter.into_iter().chain([ie::exporterIPv6Address, ie::observationPointId, ie::flowDirection]);
                Some(Load::Point(elements.filter_map(|element| self.direction.template.find(element)).collect()))
            }
        };
        load.unwrap_or(Load::Absent)
    }

    fn source(&self, source: &Source) -> Option<Load> {
        match source {
            &Source::Name(name) => NameLoad::new(name, false, self.direction).map(Load::Name),
            // The enrich stage fills this in.
            Source::Derived(_) => None,
            Source::OctetsPerPacket => Some(Load::OctetsPerPacket),
            Source::Element(field) => match STANDARD.iter().position(|&element| element == field.element) {
                Some(column) => Some(Load::Standard(column)),
                None => self.element(field),
            },
            &Source::Address { v4, v6 } => match [v4, v6].map(|element| self.find(element, Semantics::Default)) {
                [Some(first), Some(second)] => {
                    Some(Load::EitherVersion { fields: [first, second], endpoint: ENDPOINTS[0].contains(&v4) })
                }
                [Some(field), None] => Some(self.versioned(v4, field)),
                [None, Some(field)] => Some(self.versioned(v6, field)),
                [None, None] => self.substitute(v4),
            },
        }
    }

    fn element(&self, field: &Field) -> Option<Load> {
        let Some(at) = self.find(field.element, field.semantics) else { return self.substitute(field.element) };
        Some(if is_scaled(field) { Load::Counter(at) } else { self.versioned(field.element, at) })
    }

    /// Prefers the elements in which an upstream mediator names the original exporter (RFC 7119).
    fn find(&self, element: ElementId, semantics: Semantics) -> Option<usize> {
        let original = match element {
            ie::exporterIPv4Address => Some(ie::originalExporterIPv4Address),
            ie::exporterIPv6Address => Some(ie::originalExporterIPv6Address),
            ie::observationDomainId => Some(ie::originalObservationDomainId),
            _ => None,
        };
        original
            .and_then(|original| self.direction.template.find(original))
            .or_else(|| self.direction.find_as(element, semantics))
    }

    fn versioned(&self, element: ElementId, field: usize) -> Load {
        let version =
            (0..2).find(|&version| ENDPOINTS[version].contains(&element) || PREFIX_LENGTHS[version].contains(&element));
        version
            .filter(|_| self.has_both)
            .map_or(Load::Field(field), |version| Load::OfVersion { field, v6: version == 1 })
    }

    fn sole_ip_version(&self) -> Option<u64> {
        let has_any =
            |elements: &[ElementId; 2]| elements.iter().any(|&element| self.direction.template.find(element).is_some());
        ENDPOINTS.iter().zip([4, 6]).find(|(elements, _)| has_any(elements)).map(|(_, version)| version)
    }

    /// What stands in for an element that the record lacks.
    fn substitute(&self, element: ElementId) -> Option<Load> {
        if let Some(own) = self.own.for_sampling(element) {
            return self.direction.template.find(own).map(Load::Field);
        }
        match element {
            ie::exporterIPv4Address | ie::exporterIPv6Address => Some(Load::Exporter),
            ie::observationDomainId => Some(Load::Domain),
            ie::flowDurationMilliseconds => Some(Load::Duration),
            ie::flowDirection => self.direction.template.find_number(element).map(Load::OppositeDirection),
            ie::ipVersion if self.has_both => Some(Load::IpVersion),
            ie::ipVersion if let Some(version) = self.sole_ip_version() => Some(Load::Constant(version)),
            _ if !self.has_frame || self.direction.reverse => None,
            _ => {
                let side = ENDPOINTS.iter().find_map(|pair| pair.iter().position(|&one| one == element));
                side.map(Load::FrameAddress).or_else(|| SampledPacket::index_of(element).map(Load::FrameNumber))
            }
        }
    }
}
