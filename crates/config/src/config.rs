//! A whole configuration, and the ways to get one.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::error::{Fault, Place};
use crate::file::ConfigFile;
use crate::flags::Flags;
use crate::resolve::resolve;
use crate::{EngineSettings, Error, Input, Output, Size, Span, text, yaml};

const LARGEST_FILE: u64 = 16 << 20;
const HIDDEN: &str = "(hidden)";

#[derive(Clone)]
pub struct Config {
    pub engine: EngineSettings,
    pub inputs: Vec<Input>,
    pub outputs: Vec<Output>,
    pub workers: Workers,
    pub state_dir: Option<PathBuf>,
    /// How often open intervals are saved in `state_dir`.
    pub checkpoint: Span,
    pub status: Option<SocketAddr>,
    pub(crate) path: Option<PathBuf>,
    /// With defaults filled in. It may hold secrets.
    pub(crate) written: ConfigFile,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Workers {
    /// One shard for each entry.
    pub cpus: Option<Vec<usize>>,
    /// The budget for all tables.
    pub memory: Option<Size>,
    pub huge_pages: bool,
    /// Datagrams a pass.
    pub batch: usize,
    /// The longest wait for more after a short batch.
    pub wake_delay: Span,
    pub merge_threads: Option<usize>,
    /// Whether a shard that falls behind gives data sets to idle ones.
    pub hand_off: bool,
}

impl Default for Workers {
    fn default() -> Self {
        let wake_delay = Span::from_millis(10);
        Self { cpus: None, memory: None, huge_pages: true, batch: 256, wake_delay, merge_threads: None, hand_off: true }
    }
}

/// A configuration's text and where it came from.
#[derive(Default)]
struct Document {
    text: String,
    path: Option<PathBuf>,
    folder: PathBuf,
}

impl Document {
    fn open(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, LARGEST_FILE).and_then(|bytes| text::decode(&bytes, None, path));
        let text = text.map_err(|cause| Error { file: Some(path.to_owned()), line: None, cause })?;
        let folder = path.parent().unwrap_or(path).to_owned();
        Ok(Self { text: yaml::tidy(&text), path: Some(path.to_owned()), folder })
    }

    fn read(&self) -> Result<ConfigFile, Error> {
        let tree = yaml::parse(&self.text).map_err(|error| Error { file: self.path.clone(), ..error })?;
        yaml::read(&tree).map_err(|fault| self.locate(fault))
    }

    /// Without the sections that only `run` uses.
    fn read_offline(&self) -> Result<ConfigFile, Error> {
        Ok(ConfigFile { inputs: Vec::new(), outputs: Vec::new(), status: None, ..self.read()? })
    }

    fn resolve(&self, file: ConfigFile, flags: Option<&Flags<'_>>) -> Result<Config, Error> {
        let config = resolve(file, &self.folder).map_err(|mut fault| {
            if let Some(top) = fault.path.iter().rposition(|place| matches!(place, Place::Top)) {
                fault.path.drain(..=top);
            }
            match (flags, fault.path.as_slice()) {
                (Some(flags), [Place::Name(section), _, within @ ..]) if section == "rules" => {
                    flags.blame(within, &fault.cause)
                }
                _ => self.locate(fault),
            }
        })?;
        Ok(Config { path: self.path.clone(), ..config })
    }

    fn locate(&self, fault: Fault) -> Error {
        Error { file: self.path.clone(), line: yaml::line_of(&self.text, &fault.path), cause: fault.to_string() }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let document = Document::open(path)?;
        document.resolve(document.read()?, None)
    }

    /// Relative paths start from `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, Error> {
        let document = Document { text: yaml::tidy(text), path: None, folder: folder.to_owned() };
        document.resolve(document.read()?, None)
    }

    /// For `aggregate`: the flags' rule, or without flags the file's rules. It has no inputs, outputs or status.
    pub fn with_flags(
        file: Option<&Path>,
        keys: &[String],
        values: &[String],
        interval: Option<&str>,
    ) -> Result<Self, Error> {
        let document = file.map(Document::open).transpose()?.unwrap_or_default();
        let mut written = document.read_offline()?;
        let flags = Flags::new(keys, values, interval);
        if let Some(flags) = &flags {
            written.rules = vec![flags.rule()?];
        }
        if written.rules.is_empty() {
            let cause = "there is no rule: give --key (such as `--key sourceIPv4Address/24`), --value or --interval, or -c with a file that has `rules`";
            return Err(Error { file: document.path, ..Error::new(cause) });
        }
        document.resolve(written, flags.as_ref())
    }

    /// For `dump`: the file's elements, exporters and limits. It has no rules.
    pub fn for_dump(file: Option<&Path>) -> Result<Self, Error> {
        let document = file.map(Document::open).transpose()?.unwrap_or_default();
        document.resolve(ConfigFile { rules: Vec::new(), maps: Default::default(), ..document.read_offline()? }, None)
    }

    /// Whether it has what `run` needs.
    pub fn check_runnable(&self) -> Result<(), Error> {
        let sections = [
            (self.inputs.is_empty(), "`inputs`, such as `- udp: { listen: \"0.0.0.0:4739\" }`"),
            (
                self.engine.rules.is_empty(),
                "`rules`, such as `- { name: hosts, interval: 5m, keys: [sourceIPAddress] }`",
            ),
            (self.outputs.is_empty(), "`outputs`, such as `- file: { path: flows.json }`"),
        ];
        match sections.into_iter().find(|section| section.0) {
            Some((_, section)) => {
                Err(Error { file: self.path.clone(), ..Error::new(format!("a mediator needs {section}")) })
            }
            None => Ok(()),
        }
    }

    /// The configuration with its defaults filled in, and without secrets.
    pub fn resolved_yaml(&self) -> String {
        let shown = serde_json::to_value(&self.written).map_err(|error| error.to_string()).and_then(|mut tree| {
            prune(&mut tree);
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
fn prune(tree: &mut Value) {
    match tree {
        Value::Array(items) => items.iter_mut().for_each(prune),
        Value::Object(settings) => {
            settings.values_mut().for_each(prune);
            settings.retain(|_, value| !value.is_null() && value.as_object().is_none_or(|group| !group.is_empty()));
            if let Some(key) = settings.get_mut("anonymize").and_then(|anonymize| anonymize.get_mut("key")) {
                *key = HIDDEN.into();
            }
        }
        _ => {}
    }
}
