//! A rule's `match` as it is written.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::yaml::{ScalarText, Shorthand, same_name};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Junction {
    Any,
    All,
    None,
}

const JUNCTIONS: [(&str, Junction); 3] =
    [("any_of", Junction::Any), ("all_of", Junction::All), ("none_of", Junction::None)];

/// Fields with their patterns, and junctions with their groups. All of them must hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct MatchGroupFile(pub Vec<(String, MatchItem)>);

#[derive(Clone, Debug)]
pub(crate) enum MatchItem {
    Field(Box<Shorthand<MatchFile>>),
    Groups(Junction, MatchGroups),
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum MatchGroups {
    List(Vec<MatchGroupFile>),
    /// Each entry is a group of its own.
    Entries(MatchGroupFile),
}

impl MatchGroupFile {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn read<'de, A: MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
        let mut items = Vec::new();
        while let Some(name) = map.next_key::<String>()? {
            let item = match JUNCTIONS.iter().find(|(word, _)| same_name(word, &name)) {
                Some(&(_, junction)) => MatchItem::Groups(junction, map.next_value()?),
                None => MatchItem::Field(map.next_value()?),
            };
            items.push((name, item));
        }
        Ok(Self(items))
    }
}

struct MatchGroupsVisitor;

impl<'de> Visitor<'de> for MatchGroupsVisitor {
    type Value = MatchGroups;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of `field: pattern` groups")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<MatchGroups, A::Error> {
        MatchGroupFile::read(map).map(MatchGroups::Entries)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<MatchGroups, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose()).collect::<Result<_, _>>().map(MatchGroups::List)
    }
}

impl<'de> Deserialize<'de> for MatchGroups {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(MatchGroupsVisitor)
    }
}

impl<'de> Deserialize<'de> for MatchGroupFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.deserialize_map(MatchGroupsVisitor)? {
            MatchGroups::Entries(group) => Ok(group),
            MatchGroups::List(groups) => Ok(Self(groups.into_iter().flat_map(|group| group.0).collect())),
        }
    }
}

impl Serialize for MatchItem {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Field(pattern) => pattern.serialize(serializer),
            Self::Groups(_, groups) => groups.serialize(serializer),
        }
    }
}

impl Serialize for MatchGroupFile {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, item)| (name, item)))
    }
}

impl JsonSchema for MatchGroupFile {
    fn schema_name() -> Cow<'static, str> {
        "MatchGroup".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let group = generator.subschema_for::<Self>();
        let groups = |description: &str| json_schema!({ "description": description, "anyOf": [{ "type": "array", "items": group }, group] });
        json_schema!({
            "type": "object",
            "properties": {
                "any_of": groups("Groups of which at least one must hold."),
                "all_of": groups("Groups that must all hold."),
                "none_of": groups("Groups of which none may hold."),
            },
            "additionalProperties": generator.subschema_for::<Shorthand<MatchFile>>(),
        })
    }
}

/// Everything given must hold.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MatchFile {
    /// Values, ranges, prefixes or names, of which one must fit; or `any`.
    pub is: Option<Vec<ScalarText>>,
    /// The least value.
    pub min: Option<ScalarText>,
    /// The greatest value.
    pub max: Option<ScalarText>,
    /// Flags that must be set, by name or as numbers.
    pub set: Option<Vec<ScalarText>>,
    /// Flags that must be clear.
    pub clear: Option<Vec<ScalarText>>,
    /// The bits to compare with `value`.
    pub mask: Option<ScalarText>,
    /// What the bits of `mask` must be.
    pub value: Option<ScalarText>,
    /// What must not fit.
    pub not: Option<Box<Shorthand<MatchFile>>>,
}
