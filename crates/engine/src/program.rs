//! A configuration, compiled into a plan for each stage. All shards share it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowfold_config::{EngineSettings, RouteMap};
use flowfold_wire::{SflowParts, Stream};

use crate::batch::ColumnSet;
use crate::encode::{Layouts, PassthroughColumns, RowEncoder};
use crate::enrich::{Enrichment, KeyPlanner, PlannedKey};
use crate::key::MissingKeyWarning;
use crate::normalize::NormalizeSettings;
use crate::rule::{Aggregation, KeyPacking, RuleId};
use crate::select::SelectPlan;

pub struct Program {
    pub(crate) settings: EngineSettings,
    pub(crate) normalize: Arc<NormalizeSettings>,
    /// What the rules need of an sFlow sample.
    pub sflow_parts: SflowParts,
    pub(crate) enrichment: Enrichment,
    pub(crate) rules: Vec<Arc<CompiledRule>>,
}

pub struct CompiledRule {
    pub aggregation: Arc<Aggregation>,
    pub(crate) select: SelectPlan,
    /// The column of each key.
    pub(crate) keys: Arc<[PlannedKey]>,
    /// What to say of the flows that lack each key.
    pub(crate) missing_keys: Vec<MissingKeyWarning>,
    pub(crate) layouts: Layouts,
    /// This is set for a `passthrough` rule.
    pub(crate) passthrough: Option<PassthroughColumns>,
}

impl Program {
    /// Rules that have the same identity as in `previous` keep their ids, and so their open intervals.
    pub fn new(settings: &EngineSettings, previous: Option<&Program>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let mut columns = ColumnSet::new(settings.limits.text_length);
        let mut enrichment = Enrichment::default();
        let mut rules = Vec::new();
        for (index, rule) in settings.rules.iter().enumerate() {
            let mut planner = KeyPlanner { columns: &mut columns, enrichment: &mut enrichment, settings };
            let select = SelectPlan::new(index, &settings.rules, &mut planner);
            let keys: Arc<[_]> = rule.keys.iter().map(|key| planner.key(key, select.takes_every_flow())).collect();
            let (kinds, codings): (Vec<_>, Vec<_>) = keys.iter().map(|key| (key.kind, key.coding)).unzip();
            let packing = KeyPacking::new(&kinds);
            let id = RuleId(NEXT_ID.fetch_add(1, Relaxed));
            let mut aggregation = Aggregation::new(id, rule, packing, &codings, settings, &mut columns);
            aggregation.id = previous.and_then(|previous| previous.id_of_same(&aggregation)).unwrap_or(id);
            rules.push(Arc::new(CompiledRule {
                aggregation: Arc::new(aggregation),
                select,
                keys,
                missing_keys: rule.keys.iter().map(|key| MissingKeyWarning::new(key, index, &settings.rules)).collect(),
                layouts: Layouts::new(rule, settings),
                passthrough: rule.passthrough.then(|| PassthroughColumns::new(&mut columns)),
            }));
        }
        KeyPlanner { columns: &mut columns, enrichment: &mut enrichment, settings }.fill_derived_columns();
        let normalize = Arc::new(NormalizeSettings::new(settings, columns));
        Arc::new(Self {
            settings: settings.clone(),
            sflow_parts: normalize.sflow_parts(),
            normalize,
            enrichment,
            rules,
        })
    }

    /// The id of the rule whose tables `new` can go on with.
    fn id_of_same(&self, new: &Aggregation) -> Option<RuleId> {
        let is_same = |old: &Aggregation| old.identity == new.identity && old.table_key.is_coded_as(&new.table_key);
        self.rules().find(|old| is_same(&old.aggregation)).map(|old| old.id())
    }

    pub fn settings(&self) -> &EngineSettings {
        &self.settings
    }

    /// The routing tables that the rules look flows up in.
    pub fn route_maps(&self) -> &[RouteMap] {
        self.enrichment.route_maps()
    }

    pub fn rules(&self) -> impl Iterator<Item = &Arc<CompiledRule>> {
        self.rules.iter()
    }

    pub fn rule(&self, id: RuleId) -> Option<&Arc<CompiledRule>> {
        self.rules().find(|rule| rule.id() == id)
    }
}

impl CompiledRule {
    pub fn id(&self) -> RuleId {
        self.aggregation.id
    }

    pub fn name(&self) -> &str {
        &self.aggregation.rule.name
    }

    pub fn stream(&self) -> &Arc<Stream> {
        self.layouts.stream()
    }

    /// [`Self::stream`] for an output that marks parts.
    pub fn marked_stream(&self) -> &Arc<Stream> {
        &self.layouts.marked_stream
    }

    /// Logs a warning for each key that flows have lacked. `flows_without_key` has their numbers by the key's name.
    pub fn warn_of_missing_keys(&self, flows_without_key: &BTreeMap<String, u64>) {
        for warning in &self.missing_keys {
            if let Some(flows @ 1..) = flows_without_key.get(&warning.key).copied() {
                warning.log_total(flows);
            }
        }
    }

    /// An encoder for the rows of the interval that begins at `start`.
    pub fn encoder(&self, start: u64) -> RowEncoder<'_> {
        RowEncoder::new(&self.aggregation, &self.layouts, start)
    }
}
