//! Loads a configuration from a file, from text or from command-line flags.

use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::error::{Error, PathStep, SettingError};
use crate::file::ConfigFile;
use crate::flags::RuleFlags;
use crate::resolve::resolve;
use crate::{text, yaml};

const MAX_FILE_OCTETS: u64 = 16 << 20;

/// A configuration's text and where it came from.
#[derive(Default)]
struct ConfigText {
    text: String,
    path: Option<PathBuf>,
    folder: PathBuf,
}

impl ConfigText {
    fn open(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, MAX_FILE_OCTETS).and_then(|bytes| text::decode(&bytes, None, path));
        let text = text.map_err(|cause| Error { file: Some(path.to_owned()), line: None, cause })?;
        let folder = path.parent().unwrap_or(path).to_owned();
        Ok(Self { text: yaml::clean_up(&text), path: Some(path.to_owned()), folder })
    }

    fn read(&self) -> Result<ConfigFile, Error> {
        let tree = yaml::parse(&self.text).map_err(|error| Error { file: self.path.clone(), ..error })?;
        yaml::read(&tree).map_err(|error| self.locate(error))
    }

    /// Reads the configuration without the sections that only `run` uses.
    fn read_offline(&self) -> Result<ConfigFile, Error> {
        Ok(ConfigFile { inputs: Vec::new(), outputs: Vec::new(), status: None, ..self.read()? })
    }

    fn resolve(&self, file: ConfigFile, flags: Option<&RuleFlags<'_>>) -> Result<Config, Error> {
        let config = resolve(file, &self.folder).map_err(|mut error| {
            if let Some(root) = error.path.iter().rposition(|step| matches!(step, PathStep::Root)) {
                error.path.drain(..=root);
            }
            match (flags, error.path.as_slice()) {
                (Some(flags), [PathStep::Name(section), _, in_rule @ ..]) if section == "rules" => {
                    flags.error_in_flag(in_rule, &error.cause)
                }
                _ => self.locate(error),
            }
        })?;
        Ok(Config { path: self.path.clone(), ..config })
    }

    fn locate(&self, error: SettingError) -> Error {
        Error { file: self.path.clone(), line: yaml::line_of(&self.text, &error.path), cause: error.to_string() }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let config_text = ConfigText::open(path)?;
        config_text.resolve(config_text.read()?, None)
    }

    /// Relative paths start from `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, Error> {
        let config_text = ConfigText { text: yaml::clean_up(text), path: None, folder: folder.to_owned() };
        config_text.resolve(config_text.read()?, None)
    }

    /// Loads the configuration of `aggregate`, which has no inputs, outputs or status.
    /// If any flag is given, the rule made from the flags replaces the file's rules.
    pub fn with_flags(
        file: Option<&Path>,
        keys: &[String],
        values: &[String],
        interval: Option<&str>,
    ) -> Result<Self, Error> {
        let config_text = file.map(ConfigText::open).transpose()?.unwrap_or_default();
        let mut written = config_text.read_offline()?;
        let flags = RuleFlags::new(keys, values, interval);
        if let Some(flags) = &flags {
            written.rules = vec![flags.rule()?];
        }
        if written.rules.is_empty() {
            let cause = "there is no rule: give --key (such as `--key sourceIPAddress/24/48`), --value or --interval, or -c with a file that has `rules`";
            return Err(Error { file: config_text.path, ..Error::new(cause) });
        }
        config_text.resolve(written, flags.as_ref())
    }

    /// Loads the configuration of `dump`, which takes the file's elements, exporters and limits, but no rules.
    pub fn for_dump(file: Option<&Path>) -> Result<Self, Error> {
        let config_text = file.map(ConfigText::open).transpose()?.unwrap_or_default();
        config_text.resolve(
            ConfigFile {
                rules: Vec::new(),
                maps: Default::default(),
                fields: Default::default(),
                ..config_text.read_offline()?
            },
            None,
        )
    }
}
