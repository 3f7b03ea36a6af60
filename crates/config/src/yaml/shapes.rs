//! Wrapper types that many settings share.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

/// The newtype name by which [`Shorthand`] asks the reader to take a bare value.
pub(super) const SHORTHAND: &str = "Shorthand";

/// A scalar that is kept as text, because its type depends on the element that it applies to.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct ScalarText(pub String);

impl Deref for ScalarText {
    type Target = str;

    fn deref(&self) -> &str {
        self.0.trim()
    }
}

impl Serialize for ScalarText {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.parse::<u64>() {
            Ok(number) if number.to_string() == self.0 => serializer.serialize_u64(number),
            _ => serializer.serialize_str(&self.0),
        }
    }
}

impl JsonSchema for ScalarText {
    fn schema_name() -> Cow<'static, str> {
        "Text".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "number", "boolean"] })
    }
}

/// A group of settings whose first setting may be written alone: `top: 10` for `top: { count: 10 }`.
pub(crate) trait HasShorthand {
    /// The name of the first setting.
    const FIRST: &'static str;
    /// The type that the schema gives for the setting when it is written alone.
    type Bare: JsonSchema;
}

/// Lets a group of settings be written in full or as its first setting alone.
#[derive(Clone, Debug, Default, Deserialize)]
pub(crate) struct Shorthand<T>(pub T);

impl<T> Deref for Shorthand<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Serialize + HasShorthand> Serialize for Shorthand<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let all = serde_json::to_value(&self.0).map_err(ser::Error::custom)?;
        let alone =
            all.as_object().is_some_and(|all| all.iter().all(|(name, value)| name == T::FIRST || value.is_null()));
        if alone { &all[T::FIRST] } else { &all }.serialize(serializer)
    }
}

impl<T: JsonSchema + HasShorthand> JsonSchema for Shorthand<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("Short{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [generator.subschema_for::<T::Bare>(), generator.subschema_for::<T>()] })
    }
}

/// A list that mostly has one item, and is then written without brackets.
#[derive(Clone, Debug, Default, Deserialize)]
pub(crate) struct OneOrMore<T>(pub Vec<T>);

impl<T: Serialize> Serialize for OneOrMore<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [one] => one.serialize(serializer),
            list => list.serialize(serializer),
        }
    }
}

impl<T: JsonSchema> JsonSchema for OneOrMore<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("OneOrMore{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [generator.subschema_for::<T>(), generator.subschema_for::<Vec<T>>()] })
    }
}

/// `name: value` pairs in the file's order.
#[derive(Clone, Debug)]
pub(crate) struct NamedItems<T>(pub Vec<(String, T)>);

impl<T> Default for NamedItems<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> NamedItems<T> {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<T: Serialize> Serialize for NamedItems<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for NamedItems<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct PairsVisitor<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for PairsVisitor<T> {
            type Value = NamedItems<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("`name: value` pairs")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<NamedItems<T>, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(NamedItems)
            }
        }

        deserializer.deserialize_map(PairsVisitor(PhantomData))
    }
}

impl<T: JsonSchema> JsonSchema for NamedItems<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Named{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object", "additionalProperties": generator.subschema_for::<T>() })
    }
}
