//! A rule from `--key`, `--value` and `--interval`.

use serde_yaml::Value;

use crate::error::{Fault, Place};
use crate::file::RuleFile;
use crate::{Error, yaml};

pub(crate) struct Flags<'a> {
    keys: Vec<&'a str>,
    values: Vec<&'a str>,
    interval: Option<&'a str>,
}

impl<'a> Flags<'a> {
    /// `None` where no flag is given.
    pub(crate) fn new(keys: &'a [String], values: &'a [String], interval: Option<&'a str>) -> Option<Self> {
        let given = !keys.is_empty() || !values.is_empty() || interval.is_some();
        given.then(|| Self { keys: items(keys), values: items(values), interval })
    }

    pub(crate) fn rule(&self) -> Result<RuleFile, Error> {
        let list = |flag, texts: &[&str]| texts.iter().map(|text| tree(flag, text)).collect::<Result<Value, _>>();
        let mut rule = serde_yaml::Mapping::new();
        rule.insert("name".into(), "aggregate".into());
        rule.insert("keys".into(), list("--key", &self.keys)?);
        if !self.values.is_empty() {
            rule.insert("values".into(), list("--value", &self.values)?);
        }
        if let Some(interval) = self.interval {
            rule.insert("interval".into(), tree("--interval", interval)?);
        }
        yaml::read(&rule.into()).map_err(|fault: Fault| self.blame(&fault.path, &fault.cause))
    }

    /// Names the flag in place of a path within the rule.
    pub(crate) fn blame(&self, path: &[Place], cause: &str) -> Error {
        Error::new(match path {
            [Place::Name(list), Place::Index(index), ..] if list == "keys" => {
                format!("--key {}: {cause}", self.keys[*index])
            }
            [Place::Name(list), Place::Index(index), ..] if list == "values" && !self.values.is_empty() => {
                format!("--value {}: {cause}", self.values[*index])
            }
            [Place::Name(setting), ..] if setting == "interval" => format!("--interval: {cause}"),
            _ => cause.to_owned(),
        })
    }
}

/// Plain names may be joined by commas.
fn items(flags: &[String]) -> Vec<&str> {
    let pieces = flags.iter().flat_map(|flag| flag.splitn(if is_yaml(flag) { 1 } else { usize::MAX }, ','));
    pieces.map(str::trim).filter(|item| !item.is_empty()).collect()
}

fn is_yaml(text: &str) -> bool {
    text.contains('{') || text.contains(": ")
}

/// A name, `max:octetDeltaCount`, or YAML with or without its braces.
fn tree(flag: &str, text: &str) -> Result<Value, Error> {
    if is_yaml(text) {
        let braced = if text.trim_start().starts_with('{') { text.to_owned() } else { format!("{{ {text} }}") };
        return yaml::parse(&braced).map_err(|error| Error::new(format!("{flag} {text}: {}", error.cause)));
    }
    Ok(match text.split_once(':') {
        Some((setting, value)) => Value::Mapping([(setting.into(), value.into())].into_iter().collect()),
        None => text.into(),
    })
}
