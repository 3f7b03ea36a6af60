//! From YAML text to typed settings, and from a setting's path back to its line.

mod limits;
mod locate;
mod reader;
mod scalars;
mod shapes;

use serde::de::DeserializeOwned;
use serde_yaml::Value;

pub(crate) use self::locate::line_of;
pub(crate) use self::scalars::same_name;
pub(crate) use self::shapes::{HasShorthand, NamedItems, OneOrMore, ScalarText, Shorthand};
use crate::Error;
use crate::error::SettingResult;

/// Replaces the invisible characters that a web page or a word processor adds to text. Line numbers do not change.
pub(crate) fn clean_up(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').replace(['\u{a0}', '\u{202f}'], " ").replace('\u{200b}', "");
    if text.trim_start().starts_with('{') { join_surrogates(&text) } else { text }
}

/// Unescapes the surrogate pairs that JSON writes for characters beyond U+FFFF, because the YAML parser refuses them.
fn join_surrogates(json: &str) -> String {
    const PAIR_LENGTH: usize = r"\ud83d\ude00".len();
    let mut joined = String::new();
    let mut rest = json;
    while let Some(at) = rest.find('\\') {
        let pair = rest.get(at..at + PAIR_LENGTH).and_then(|pair| serde_json::from_str(&format!("\"{pair}\"")).ok());
        if let Some(character) = pair {
            joined += &rest[..at];
            joined.push(character);
            rest = &rest[at + PAIR_LENGTH..];
        } else {
            // The escaped character is copied too, as it may be a second backslash.
            let end = at + 1 + rest[at + 1..].chars().next().map_or(0, char::len_utf8);
            joined += &rest[..end];
            rest = &rest[end..];
        }
    }
    joined + rest
}

pub(crate) fn parse(text: &str) -> Result<Value, Error> {
    limits::check(text)?;
    let merged = serde_yaml::from_str(text).and_then(|mut tree: Value| tree.apply_merge().map(|()| tree));
    merged.map_err(|error| {
        let line = error.location().map(|location| location.line());
        let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
        let hint = match source {
            _ if source.trim_start_matches(' ').starts_with('\t') => "; YAML is indented with spaces, not tabs",
            _ if source.contains(": >") => "; put a comparison such as \">1000\" in quotes",
            _ => "",
        };
        Error { file: None, line, cause: format!("not valid YAML: {error}{hint}") }
    })
}

pub(crate) fn read<T: DeserializeOwned>(tree: &Value) -> SettingResult<T> {
    T::deserialize(reader::YamlReader::new(tree))
}
