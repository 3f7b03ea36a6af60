//! The BMP stations of a configuration's maps. A reload keeps those that it can, with their sessions and routes.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use flowfold_config::RouteMap;
use flowfold_routes::BmpStation;

#[derive(Clone, Default)]
pub(crate) struct RouteSources(Vec<(RouteMap, Option<Arc<BmpStation>>)>);

impl RouteSources {
    /// Gives `maps` the tables and counters of the running ones. It starts no listener, and changes no running station.
    pub(crate) fn for_maps(&self, maps: &mut [RouteMap]) -> anyhow::Result<Self> {
        let mut all = Vec::new();
        for map in maps {
            let running = self.0.iter().find(|(old, _)| old.name.eq_ignore_ascii_case(&map.name));
            if let Some((old, _)) = running {
                map.counters = old.counters.clone();
            }
            let fixed = |map: &RouteMap| map.bmp.as_ref().map(|bmp| (bmp.listen, bmp.distinguisher));
            let station = match (&map.bmp, running) {
                (None, _) => None,
                (Some(_), Some((old, station))) if fixed(old) == fixed(map) => {
                    map.routes = old.routes.clone();
                    station.clone()
                }
                (Some(bmp), _) => {
                    let is_free =
                        self.0.iter().all(|(old, _)| fixed(old).is_none_or(|(listen, _)| listen != bmp.listen));
                    ensure!(
                        is_free,
                        "map {}: it takes a restart to give the listener on {} another name or `distinguisher`",
                        map.name,
                        bmp.listen
                    );
                    let station = BmpStation::new(&map.name, bmp.clone(), map.routes.clone());
                    // The routers need time to find the new address, and their routes are held meanwhile.
                    if let Some((old, Some(moved))) = running
                        && fixed(old).is_some_and(|(_, distinguisher)| distinguisher == bmp.distinguisher)
                    {
                        station.restore(&moved.save()).map_err(|why| anyhow!("map {}: {why}", map.name))?;
                    }
                    Some(Arc::new(station))
                }
            };
            all.push((map.clone(), station));
        }
        Ok(Self(all))
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (&RouteMap, Option<&Arc<BmpStation>>)> {
        self.0.iter().map(|(map, station)| (map, station.as_ref()))
    }

    /// Starts the listeners that do not run yet.
    pub(crate) fn listen(&self) -> anyhow::Result<()> {
        for (map, station) in self.all() {
            if let Some((bmp, station)) = map.bmp.as_ref().zip(station) {
                station
                    .listen()
                    .with_context(|| format!("map {}: cannot listen for BMP on {}", map.name, bmp.listen))?;
            }
        }
        Ok(())
    }

    /// Gives the stations that a reload has kept their new settings.
    pub(crate) fn apply_settings(&self) {
        for (bmp, station) in self.all().filter_map(|(map, station)| map.bmp.as_ref().zip(station)) {
            station.reconfigure(bmp.clone());
        }
    }
}
