//! Resolves the `maps` section. A map is loaded on first use, because the key that uses it decides its types.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use flowfold_routes::is_mrt;
use flowfold_wire::{DataType, ElementId, Field, Semantics};

use super::route_maps;
use crate::error::{AtSetting, Error, PathStep, SettingError, SettingResult, require, unknown_name};
use crate::file::{MapFile, MapType};
use crate::map::{self, KeySignature, MapKeyKind, MapRequest, MapSummary, TypeSignature};
use crate::yaml::{NamedItems, Shorthand};
use crate::{Exporters, Literal, Map, RouteMap};

const FOR_DUMPS: &str = "applies to an MRT table dump only";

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
    route_maps: RefCell<Vec<RouteMap>>,
    summaries: RefCell<Vec<MapSummary>>,
    /// A map that is loaded twice must not repeat its warnings.
    warned: RefCell<Vec<Error>>,
}

impl<'a> MapLoader<'a> {
    pub(super) fn new(written: &'a NamedItems<Shorthand<MapFile>>, exporters: &Exporters) -> SettingResult<Self> {
        let mut listeners = Vec::<RouteMap>::new();
        for (position, (name, map)) in written.iter().enumerate() {
            let repeated = written.iter().take(position).any(|(earlier, _)| earlier.eq_ignore_ascii_case(name));
            require(!repeated, "another map has this name").at(name)?;
            let sources = [map.file.is_some(), map.entries.is_some(), map.bmp.is_some()];
            let cause = "a map needs either `file` or `entries`, or else `bmp`";
            require(sources.into_iter().filter(|&is_given| is_given).count() == 1, cause).at(name)?;
            require(map.peer.is_none() || map.file.is_some(), FOR_DUMPS).at("peer").at(name)?;
            if let Some(bmp) = &map.bmp {
                route_maps::check_settings(map).at(name)?;
                let new = route_maps::listener(name, bmp, exporters).at("bmp").at(name)?;
                let listen = |map: &RouteMap| map.bmp.as_ref().map(|bmp| bmp.listen);
                let cause = "another map listens there; one map serves any number of keys";
                require(listeners.iter().all(|other| listen(other) != listen(&new)), cause).at("bmp").at(name)?;
                listeners.push(new);
            }
            if let Some(path) = &map.file {
                path.metadata()
                    .map_err(|error| format!("{}: cannot be read: {error}", path.display()))
                    .at("file")
                    .at(name)?;
            }
        }
        Ok(Self {
            written,
            route_maps: listeners.into(),
            loaded: RefCell::default(),
            summaries: RefCell::default(),
            warned: RefCell::default(),
        })
    }

    fn find(&self, name: &str) -> SettingResult<(&'a str, &'a Shorthand<MapFile>)> {
        let found = self.written.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| unknown_name("map", name, self.written.iter().map(|(known, _)| known))).at("map")
    }

    /// If the map is a routing table, gives its declared name, and its index in [`Self::route_maps`].
    pub(super) fn routes(&self, name: &str) -> SettingResult<Option<(&'a str, usize)>> {
        let (name, spec) = self.find(name)?;
        let mut route_maps = self.route_maps.borrow_mut();
        if let Some(index) = route_maps.iter().position(|map| map.name == name) {
            return Ok(Some((name, index)));
        }
        let Some(path) = spec.file.as_deref().filter(|path| is_mrt(path)) else { return Ok(None) };
        let (map, summary) = route_maps::table_dump(name, path, spec).at(name).at("maps").map_err(restart_path)?;
        self.summaries.borrow_mut().push(summary);
        route_maps.push(map);
        Ok(Some((name, route_maps.len() - 1)))
    }

    pub(super) fn route_maps(&self) -> Vec<RouteMap> {
        self.route_maps.borrow().clone()
    }

    /// `target` is the element that the values must fit. `text_default` says that the key's default is not a number.
    pub(super) fn get(
        &self,
        name: &str,
        kinds: &[MapKeyKind],
        target: Option<&Field>,
        text_default: bool,
    ) -> SettingResult<LoadedMap<'a>> {
        let (name, spec) = self.find(name)?;
        require(spec.peer.is_none(), FOR_DUMPS).at("peer").at(name).at("maps").map_err(restart_path)?;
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
        for (name, _) in self.written.iter().filter(|(_, spec)| spec.bmp.is_none()) {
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
