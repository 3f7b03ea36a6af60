//! Resolves the `maps` section. A map is loaded on first use, because the key that uses it decides its types.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use flowfold_wire::{DataType, ElementId, Field, Semantics};

use crate::error::{AtSetting, Error, PathStep, SettingError, SettingResult, require, unknown_name};
use crate::file::{MapFile, MapType};
use crate::map::{self, KeySignature, MapKeyKind, MapRequest, MapSummary, TypeSignature};
use crate::yaml::{NamedItems, Shorthand};
use crate::{Literal, Map};

/// A map is loaded once for each way in which its keys and values are parsed.
#[derive(PartialEq, Eq, Hash)]
struct MapCacheKey<'a> {
    name: &'a str,
    keys: Vec<KeySignature>,
    values: Option<TypeSignature>,
}

pub(super) struct LoadedMap<'a> {
    /// The name in the spelling of its declaration.
    pub name: &'a str,
    pub map: Arc<Map>,
    pub value_type: DataType,
}

pub(super) struct MapLoader<'a> {
    written: &'a NamedItems<Shorthand<MapFile>>,
    loaded: RefCell<HashMap<MapCacheKey<'a>, Arc<Map>>>,
    summaries: RefCell<Vec<MapSummary>>,
    /// A map that is loaded twice must not repeat its warnings.
    warned: RefCell<Vec<Error>>,
}

impl<'a> MapLoader<'a> {
    pub(super) fn new(written: &'a NamedItems<Shorthand<MapFile>>) -> SettingResult<Self> {
        for (position, (name, map)) in written.iter().enumerate() {
            let repeated = written.iter().take(position).any(|(earlier, _)| earlier.eq_ignore_ascii_case(name));
            require(!repeated, "another map has this name").at(name)?;
            require(map.file.is_some() != map.entries.is_some(), "a map needs either `file` or `entries`").at(name)?;
            if let Some(path) = &map.file {
                path.metadata()
                    .map_err(|error| format!("{}: cannot be read: {error}", path.display()))
                    .at("file")
                    .at(name)?;
            }
        }
        Ok(Self { written, loaded: RefCell::default(), summaries: RefCell::default(), warned: RefCell::default() })
    }

    /// `target` is the element that the values must fit. `text_default` says that the key's default is not a number.
    pub(super) fn get(
        &self,
        name: &str,
        kinds: &[MapKeyKind],
        target: Option<&Field>,
        text_default: bool,
    ) -> SettingResult<LoadedMap<'a>> {
        let found = self.written.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        let (name, spec) =
            found.ok_or_else(|| unknown_name("map", name, self.written.iter().map(|(known, _)| known))).at("map")?;
        let asked = match spec.value_type {
            Some(MapType::Number) => Some(DataType::Unsigned64),
            Some(MapType::Text) => Some(DataType::String),
            None => text_default.then_some(DataType::String),
        };
        let wanted = target.cloned().or(asked.map(|data_type| Field {
            name: format!("the map `{name}`"),
            element: ElementId::iana(0),
            data_type,
            semantics: Semantics::Default,
            length: data_type.length(),
        }));

        let cache_key = MapCacheKey {
            name,
            keys: kinds.iter().map(MapKeyKind::signature).collect(),
            values: wanted.as_ref().map(TypeSignature::of),
        };
        let cached = self.loaded.borrow().get(&cache_key).cloned();
        let map = match cached {
            Some(map) => map,
            None => self.load(MapRequest { name, spec, kind: &kinds[0], further: &kinds[1..] }, wanted.as_ref())?,
        };
        self.loaded.borrow_mut().insert(cache_key, Arc::clone(&map));
        let found = if matches!(map.values().first(), Some(Literal::Bytes(_))) {
            DataType::String
        } else {
            DataType::Unsigned64
        };
        Ok(LoadedMap { name, map, value_type: wanted.map_or(found, |field| field.data_type) })
    }

    fn load(&self, request: MapRequest<'_>, wanted: Option<&Field>) -> SettingResult<Arc<Map>> {
        let reading = map::load(request, wanted).at(request.name).at("maps").map_err(restart_path)?;
        let mut warned = self.warned.borrow_mut();
        for warning in reading.warnings {
            if !warned.contains(&warning) {
                tracing::warn!("{warning}");
                warned.push(warning);
            }
        }
        let summary = MapSummary {
            name: request.name.to_owned(),
            entries: Some(reading.map.entries()),
            distinct_values: reading.map.values().len(),
            choices: reading.choices,
        };
        let mut summaries = self.summaries.borrow_mut();
        if !summaries.contains(&summary) {
            summaries.push(summary);
        }
        // Two readings mostly come to the same table, which may be large.
        let same = self.loaded.borrow().values().find(|&map| **map == reading.map).cloned();
        Ok(same.unwrap_or_else(|| Arc::new(reading.map)))
    }

    /// A summary of each way in which a map was read, and one of each map that was not.
    pub(super) fn into_summaries(self) -> Vec<MapSummary> {
        let mut summaries = self.summaries.into_inner();
        for (name, _) in self.written.iter() {
            if summaries.iter().all(|summary| summary.name != name) {
                summaries.push(MapSummary {
                    name: name.to_owned(),
                    entries: None,
                    distinct_values: 0,
                    choices: Vec::new(),
                });
            }
        }
        summaries
    }
}

/// Restarts the error's path, so that it points at the map and not at the rule that happened to load it.
fn restart_path(mut error: SettingError) -> SettingError {
    error.path.insert(0, PathStep::Root);
    error
}
