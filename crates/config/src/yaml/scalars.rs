//! Compares names and reads scalars leniently.

use serde_yaml::Value;

/// Names of settings match in any letter case, with or without `_` and `-`.
pub(crate) fn same_name(a: &str, b: &str) -> bool {
    let letters = |name| str::chars(name).filter(|c| !matches!(c, '_' | '-' | ' ')).map(|c| c.to_ascii_lowercase());
    letters(a).eq(letters(b))
}

pub(super) fn scalar_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        Value::Bool(flag) => Some(flag.to_string()),
        _ => None,
    }
}
