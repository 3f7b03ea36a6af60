//! The names that a router announces in its options for the numbers in its flows.

use flowfold_wire::{ElementId, ie};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AnnouncedName {
    IngressInterface,
    EgressInterface,
    IngressInterfaceDescription,
    EgressInterfaceDescription,
    IngressVrf,
    EgressVrf,
    Application,
}

impl AnnouncedName {
    pub(crate) const ALL: [Self; 7] = [
        Self::IngressInterface,
        Self::EgressInterface,
        Self::IngressInterfaceDescription,
        Self::EgressInterfaceDescription,
        Self::IngressVrf,
        Self::EgressVrf,
        Self::Application,
    ];
    /// A key must have room for what stands in for a name that has not come yet.
    pub const LEAST_TEXT_LENGTH: usize = 47;

    /// What rules call it.
    pub fn field_name(self) -> &'static str {
        match self {
            Self::IngressInterface => "ingressInterfaceName",
            Self::EgressInterface => "egressInterfaceName",
            Self::IngressInterfaceDescription => "ingressInterfaceDescription",
            Self::EgressInterfaceDescription => "egressInterfaceDescription",
            Self::IngressVrf => "ingressVRFName",
            Self::EgressVrf => "egressVRFName",
            Self::Application => "announcedApplicationName",
        }
    }

    /// The flow's element whose values have the names.
    pub fn number(self) -> ElementId {
        match self {
            Self::IngressInterface | Self::IngressInterfaceDescription => ie::ingressInterface,
            Self::EgressInterface | Self::EgressInterfaceDescription => ie::egressInterface,
            Self::IngressVrf => ie::ingressVRFID,
            Self::EgressVrf => ie::egressVRFID,
            Self::Application => ie::applicationId,
        }
    }
}
