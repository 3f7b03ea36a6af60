//! A whole configuration, resolved, and its display without secrets.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::Value;

use crate::file::ConfigFile;
use crate::{EngineSettings, Error, Input, Interval, MapSummary, OnStop, Output, Span, Workers};

const HIDDEN: &str = "(hidden)";

#[derive(Clone)]
pub struct Config {
    pub engine: EngineSettings,
    pub maps: Vec<MapSummary>,
    pub inputs: Vec<Input>,
    pub outputs: Vec<Output>,
    pub workers: Workers,
    pub state_dir: Option<PathBuf>,
    /// How often open intervals are saved in `state_dir`.
    pub checkpoint: Span,
    pub on_stop: OnStop,
    pub status: Option<SocketAddr>,
    pub(crate) path: Option<PathBuf>,
    /// The configuration as written, with its defaults filled in. It may hold secrets.
    pub(crate) written: ConfigFile,
}

impl Config {
    /// Checks that the sections which `run` needs are present.
    pub fn check_runnable(&self) -> Result<(), Error> {
        let sections = [
            (self.inputs.is_empty(), "`inputs`, such as `- udp: { listen: \"0.0.0.0:4739\" }`"),
            (
                self.engine.rules.is_empty() && !self.only_copies(),
                "`rules`, such as `- { name: hosts, interval: 5m, keys: [sourceIPAddress] }`",
            ),
            (
                self.outputs.is_empty() && self.engine.rules.iter().all(|rule| rule.metrics.is_none()),
                "`outputs`, such as `- file: { path: flows.json }`",
            ),
        ];
        match sections.into_iter().find(|&(is_missing, _)| is_missing) {
            Some((_, section)) => {
                Err(Error { file: self.path.clone(), ..Error::new(format!("a mediator needs {section}")) })
            }
            None => Ok(()),
        }
    }

    /// Whether it has a tee, and no output for rows.
    fn only_copies(&self) -> bool {
        !self.outputs.is_empty() && self.outputs.iter().all(|output| output.tee().is_some())
    }

    /// The names of the rules whose rows are thrown away. One that only keeps flows from a later rule is not among them.
    pub fn rules_without_output(&self) -> impl Iterator<Item = &str> {
        let rules = &self.engine.rules;
        let is_used = move |index: usize| {
            self.outputs.iter().any(|output| output.takes(&rules[index].name))
                || rules[index].metrics.is_some()
                || rules.iter().any(|other| other.after == Some(index))
        };
        (0..rules.len())
            .filter(move |&index| (!self.outputs.is_empty() || !self.inputs.is_empty()) && !is_used(index))
            .map(|index| &*rules[index].name)
    }

    /// What a mediator would do with this configuration that its author can hardly want.
    pub fn warnings(&self) -> Vec<String> {
        let unused =
            self.rules_without_output().map(|name| format!("no output takes the rule {name}, so its rows are lost"));
        let has_kafka = self.inputs.iter().any(|input| matches!(input, Input::Kafka(_)));
        let cannot_keep = (has_kafka && self.on_stop == OnStop::Keep)
            .then(|| "`on_stop: keep` does not keep the flows of a `kafka` input: a stop exports them".to_owned());
        let unserved = self.engine.rules.iter().filter(|rule| rule.metrics.is_some() && self.status.is_none());
        let unserved =
            unserved.map(|rule| format!("the `metrics` of the rule {} need `status`, which serves them", rule.name));
        unused.chain(cannot_keep).chain(unserved).chain(self.late_by_correlation()).collect()
    }

    fn late_by_correlation(&self) -> impl Iterator<Item = String> {
        let wait = self.engine.correlate.as_ref().map(|correlate| correlate.wait);
        let late = self.engine.rules.iter().filter(move |rule| {
            matches!(rule.interval, Interval::Regular(_) | Interval::Calendar { .. } | Interval::Schedule { .. })
                && wait.is_some_and(|wait| wait >= rule.lateness)
        });
        late.map(|rule| {
            format!(
                "`correlate.wait` uses up the `lateness` of the rule {}, so the flows of an interval's end come late; \
                 add the wait to it",
                rule.name
            )
        })
    }

    /// Returns the configuration as YAML, with its defaults filled in and without secrets.
    pub fn resolved_yaml(&self) -> String {
        let shown = serde_json::to_value(&self.written).map_err(|error| error.to_string()).and_then(|mut tree| {
            redact(&mut tree);
            serde_yaml::to_string(&tree).map_err(|error| error.to_string())
        });
        shown.unwrap_or_else(|cause| format!("# cannot be shown: {cause}\n"))
    }
}

impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.resolved_yaml())
    }
}

/// Drops what is not set, and hides anonymisation keys. Kafka's properties hide their own secrets.
fn redact(tree: &mut Value) {
    match tree {
        Value::Array(items) => {
            for item in items {
                redact(item);
            }
        }
        Value::Object(settings) => {
            for value in settings.values_mut() {
                redact(value);
            }
            settings.retain(|_, value| !value.is_null() && value.as_object().is_none_or(|group| !group.is_empty()));
            if let Some(key) = settings.get_mut("anonymize").and_then(|anonymize| anonymize.get_mut("key")) {
                *key = HIDDEN.into();
            }
        }
        _ => {}
    }
}
