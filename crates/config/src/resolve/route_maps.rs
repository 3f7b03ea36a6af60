//! Resolves the maps that are routing tables: BMP listeners, and MRT table dumps.

use std::path::Path;
use std::sync::Arc;

use flowfold_routes::{BmpSettings, Fallback, MrtReading, PublishedRoutes, parse_distinguisher, read_mrt};

use super::{addresses, time};
use crate::error::{AtSetting, SettingResult, in_range, require};
use crate::file::{BmpFile, MapFile};
use crate::{Exporters, MapSummary, RouteMap, Size, literal};

/// Refuses the settings that are for other kinds of map.
pub(super) fn check_settings(spec: &MapFile) -> SettingResult<()> {
    let for_others = [
        ("field", spec.field.is_some()),
        ("key_column", spec.key_column.is_some()),
        ("extent_column", spec.extent_column.is_some()),
        ("value_column", spec.value_column.is_some()),
        ("encoding", spec.encoding.is_some()),
        ("type", spec.value_type.is_some()),
    ];
    let cause = "does not apply to a routing table; a key's `attribute` chooses what is taken from a route";
    for_others.into_iter().try_for_each(|(setting, is_given)| require(!is_given, cause).at(setting))
}

pub(super) fn listener(name: &str, written: &BmpFile, exporters: &Exporters) -> SettingResult<RouteMap> {
    let address = |text: &str| literal::address(text).map(|address| address.to_canonical());
    let fallback = match &*written.fallback.trim().to_ascii_lowercase() {
        "largest" => Ok(Fallback::Largest),
        "none" => Ok(Fallback::None),
        other => address(other)
            .map(Fallback::Router)
            .map_err(|_| format!("`{other}` is not `largest`, `none` or a router's address")),
    };
    let router = |(exporter, sender): (&str, &String)| {
        address(exporter).and_then(|from| Ok((from, address(sender)?))).at(exporter)
    };
    let (least, most) = (Size::from_bytes(4 << 10), Size::from_bytes(64 << 20));
    let settings = BmpSettings {
        listen: addresses::listen(written.listen.as_deref().ok_or("`listen` is missing")?).at("listen")?,
        allow: addresses::allow(written.allow.as_deref()).at("allow")?.or_else(|| exporters.allow.clone()),
        fallback: fallback.at("fallback")?,
        routers: written.routers.iter().map(router).collect::<SettingResult<_>>().at("routers")?,
        distinguisher: written
            .distinguisher
            .as_deref()
            .map(|text| parse_distinguisher(text.trim()))
            .transpose()
            .at("distinguisher")?,
        hold: time::millis(written.hold, 0).map(std::time::Duration::from_millis).at("hold")?,
        max_sessions: in_range(written.sessions, 1, 4096).at("sessions")?,
        max_routes: in_range(written.routes, 1, 1 << 32).at("routes")?,
        max_message: in_range(written.message_size, least, most).at("message_size")?.bytes(),
    };
    Ok(RouteMap { name: name.to_owned(), bmp: Some(settings), routes: Arc::default(), counters: Arc::default() })
}

pub(super) fn table_dump(name: &str, path: &Path, spec: &MapFile) -> SettingResult<(RouteMap, MapSummary)> {
    check_settings(spec)?;
    let peer = spec.peer.as_deref().map(literal::address).transpose().at("peer")?;
    let MrtReading { table, routes, peers, warnings } =
        read_mrt(path, peer).map_err(|cause| format!("{}: {cause}", path.display())).at("file")?;
    for warning in warnings {
        tracing::warn!("{}: {}", path.display(), warning.escape_debug());
    }
    let summary = MapSummary {
        name: name.to_owned(),
        entries: Some(table.prefixes()),
        distinct_values: table.origin_as().len(),
        choices: vec![format!(
            "It is an MRT table dump. Each prefix has the best of its routes; routes: {routes}, peers: {peers}."
        )],
    };
    let routes = Arc::new(PublishedRoutes::fixed(table));
    Ok((RouteMap { name: name.to_owned(), bmp: None, routes, counters: Arc::default() }, summary))
}
