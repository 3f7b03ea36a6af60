//! The schema of a setting that names an element.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::Value;

use crate::AnnouncedName;
use crate::elements::ElementCatalog;

/// Accepts any text, and offers the known names to an editor as suggestions.
pub(crate) struct ElementName;

impl JsonSchema for ElementName {
    fn schema_name() -> Cow<'static, str> {
        "ElementName".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let names: Vec<Value> = {
            let announced = AnnouncedName::ALL.map(|name| name.field_name().to_owned());
            ElementCatalog::default().names().into_iter().chain(announced).map(Value::from).collect()
        };
        json_schema!({ "type": "string", "examples": names })
    }
}
