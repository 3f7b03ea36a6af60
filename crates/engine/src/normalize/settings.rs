//! What a configuration asks of this stage.

use std::sync::Arc;

use flowfold_config::{EngineSettings, Normalize};
use flowfold_wire::{ElementId, SflowParts};

use super::correlate::CorrelationPlan;
use super::dedup::Deduplicator;
use super::increases::IncreaseColumns;
use crate::batch::{ColumnContent, ColumnSet};
use crate::own_elements::OwnElements;

pub(crate) struct NormalizeSettings {
    pub(crate) steps: Normalize,
    pub(crate) columns: ColumnSet,
    pub(super) deduplicator: Option<Deduplicator>,
    pub(super) increases: Vec<IncreaseColumns>,
    pub(super) correlation: Option<Arc<CorrelationPlan>>,
    /// Whether the records are kept as they were sent, for `passthrough`.
    pub(super) keeps_originals: bool,
    /// A record with this element holds partial aggregates, and is not a flow.
    pub(super) partial_element: ElementId,
    pub(super) own: OwnElements,
}

impl NormalizeSettings {
    /// What must be read of an sFlow sample to fill the columns.
    pub(crate) fn sflow_parts(&self) -> SflowParts {
        let mut elements = Vec::new();
        for content in &self.columns.contents {
            match content {
                ColumnContent::Source { source, instead } => {
                    elements.extend(source.elements().chain(instead.as_ref().map(|field| field.element)));
                }
                ColumnContent::Label(name) => elements.push(name.number()),
                ColumnContent::FlowCount(_) | ColumnContent::FlowFraction(_) | ColumnContent::Point => {}
                ColumnContent::Identity | ColumnContent::Increase(_) | ColumnContent::IncreaseIdentity(_) => {
                    return SflowParts::ALL;
                }
            }
        }
        if self.keeps_originals { SflowParts::ALL } else { SflowParts::with(elements) }
    }

    /// Whether what becomes of a flow depends on which of its records is read first.
    pub(super) fn compares_flows(&self) -> bool {
        self.deduplicator.is_some() || self.correlation.is_some()
    }

    /// `columns` are all those that the rules read.
    pub(crate) fn new(settings: &EngineSettings, mut columns: ColumnSet) -> Self {
        Self {
            steps: settings.normalize,
            deduplicator: settings.deduplicate.as_ref().map(|deduplicate| Deduplicator::new(deduplicate, &mut columns)),
            increases: IncreaseColumns::all_in(&mut columns),
            correlation: settings
                .correlate
                .as_ref()
                .map(|correlate| Arc::new(CorrelationPlan::new(correlate, &mut columns))),
            columns,
            keeps_originals: settings.rules.iter().any(|rule| rule.passthrough),
            partial_element: OwnElements::new(settings.enterprise).partial().element,
            own: OwnElements::new(settings.enterprise),
        }
    }
}
