//! Resolves the configuration as written: looks up names, loads maps and checks meanings.

mod addresses;
mod answers;
mod columns;
mod conditions;
mod context;
mod declarations;
mod fields;
mod keys;
mod look_ups;
mod maps;
mod outputs;
mod patterns;
mod route_maps;
mod rules;
mod sections;
mod time;
mod values;

use std::path::Path;

use flowfold_wire::ElementId;

use self::context::RuleContext;
use self::maps::MapLoader;
use crate::error::{AtSetting, SettingResult, convert_each, in_range, require};
use crate::file::ConfigFile;
use crate::yaml::Shorthand;
use crate::{Config, EngineSettings, MapSummary, OnStop, Span};

/// Relative paths start from `folder`.
pub(crate) fn resolve(mut file: ConfigFile, folder: &Path) -> SettingResult<Config> {
    rules::fill_defaults(&mut file.rules);
    let map_files = file.maps.0.iter_mut().map(|(_, Shorthand(map))| &mut map.file);
    for path in map_files.chain([&mut file.state_dir]).flatten() {
        *path = folder.join(&*path);
    }

    let (engine, maps) = engine(&file, folder)?;
    convert_each(&file.inputs, sections::input).at("inputs")?;
    convert_each(&mut file.outputs, |output| sections::output(output, &engine.rules)).at("outputs")?;
    for input in &mut file.inputs {
        input.resolve_paths(folder);
    }
    for output in &mut file.outputs {
        output.resolve_paths(folder);
    }
    for index in 0..file.outputs.len() {
        outputs::check_in_context(&file, index, &engine).at(index).at("outputs")?;
    }
    require(file.on_stop == OnStop::Export || file.state_dir.is_some(), "`keep` needs `state_dir`").at("on_stop")?;
    Ok(Config {
        engine,
        maps,
        inputs: file.inputs.clone(),
        outputs: file.outputs.clone(),
        workers: sections::workers(&file.workers).at("workers")?,
        state_dir: file.state_dir.clone(),
        checkpoint: in_range(file.checkpoint, Span::from_millis(10), Span::from_secs(86_400)).at("checkpoint")?,
        on_stop: file.on_stop,
        status: file
            .status
            .as_ref()
            .map(|status| addresses::listen(&status.listen))
            .transpose()
            .at("listen")
            .at("status")?,
        path: None,
        written: file,
    })
}

fn engine(file: &ConfigFile, folder: &Path) -> SettingResult<(EngineSettings, Vec<MapSummary>)> {
    let reserved = [0, ElementId::REVERSE, ElementId::V9_SCOPE].contains(&file.enterprise);
    require(!reserved, format!("{} has a meaning of its own in IPFIX", file.enterprise)).at("enterprise")?;
    let limits = sections::limits(&file.limits).at("limits")?;
    let exporters = sections::exporters(&file.exporters).at("exporters")?;
    let mut context = RuleContext {
        fields: Vec::new(),
        elements: declarations::catalog(&file.elements).at("elements")?,
        maps: MapLoader::new(&file.maps, &exporters).at("maps")?,
        folder,
        enterprise: file.enterprise,
        text_length: limits.text_length,
    };
    context.add_fields(&file.fields).at("fields")?;
    let correlate = file.correlate.as_deref().filter(|written| written.enabled);
    let deduplicate = file.deduplicate.as_deref().filter(|written| written.enabled);
    let settings = EngineSettings {
        normalize: sections::normalize(&file.normalize),
        exporters,
        deduplicate: deduplicate
            .map(|written| sections::deduplicate(written, &context))
            .transpose()
            .at("deduplicate")?,
        correlate: correlate.map(|written| sections::correlate(written, &context)).transpose().at("correlate")?,
        rules: context.rules(&file.rules).at("rules")?,
        route_maps: context.maps.route_maps(),
        elements: context.elements.declared(),
        enterprise: file.enterprise,
        limits,
    };
    if correlate.is_some() {
        require(deduplicate.is_none(), "counts each flow once already, so leave `deduplicate` out").at("correlate")?;
        let cause = "does not go with a `passthrough` rule, which exports each record as it was sent";
        require(settings.rules.iter().all(|rule| !rule.passthrough), cause).at("correlate")?;
    }
    Ok((settings, context.maps.into_summaries()))
}
