//! Resolves the sections beside the rules.

use ipnet::IpNet;

use super::addresses::allow;
use super::context::RuleContext;
use super::rules;
use super::time::millis;
use crate::error::{AtSetting, SettingError, SettingResult, convert_each, in_range, require};
use crate::file::{
    BiflowsFile, CorrelateFile, CountersFile, DeduplicateFile, DeviceFile, ExportersFile, LimitsFile, NormalizeFile,
    SamplingFile, WorkersFile,
};
use crate::{
    Correlate, Deduplicate, Device, Exporters, Input, Limits, Normalize, Output, Rule, Size, Span, Workers, literal,
};

/// The most CPUs that Linux can be built for.
const MAX_CPUS: usize = 8192;

pub(super) fn normalize(written: &NormalizeFile) -> Normalize {
    Normalize {
        scale_sampling: written.sampling == SamplingFile::Scale,
        derive_counters: written.counters == CountersFile::Derive,
        split_biflows: written.biflows == BiflowsFile::Split,
    }
}

pub(super) fn exporters(written: &ExportersFile) -> SettingResult<Exporters> {
    let allow = allow(written.allow.as_deref()).at("allow")?;
    let defaults = device(&written.defaults, Device::default()).at("defaults")?;

    let prefixes = written.devices.iter().map(|(text, settings)| Ok((literal::prefix(text).at(text)?, text, settings)));
    let mut prefixes = prefixes.collect::<SettingResult<Vec<_>>>().at("devices")?;
    // Wider prefixes come first, so that narrower ones can inherit from them.
    prefixes.sort_by_key(|(prefix, _, _)| prefix.prefix_len());
    let mut devices: Vec<(IpNet, Device)> = Vec::new();
    for (prefix, text, settings) in prefixes {
        let wider = devices.iter().rfind(|(wider, _)| wider.contains(&prefix));
        require(wider.is_none_or(|&(wider, _)| wider != prefix), format!("{prefix} is given twice"))
            .at(text)
            .at("devices")?;
        devices.push((
            prefix,
            device(settings, wider.map_or(defaults, |&(_, inherited)| inherited)).at(text).at("devices")?,
        ));
    }
    devices.reverse();
    Ok(Exporters { allow, defaults, devices })
}

fn device(written: &DeviceFile, inherited: Device) -> SettingResult<Device> {
    let rate = |rate: Option<u32>| rate.map(|rate| in_range(rate, 1, u32::MAX)).transpose();
    let active_timeout = written.active_timeout.map(|span| millis(span, 0)).transpose().at("active_timeout")?;
    Ok(Device {
        sampling_rate: rate(written.sampling_rate).at("sampling_rate")?.or(inherited.sampling_rate),
        default_sampling_rate: rate(written.default_sampling_rate)
            .at("default_sampling_rate")?
            .or(inherited.default_sampling_rate),
        ignore_source_port: written.ignore_source_port.unwrap_or(inherited.ignore_source_port),
        post_counters_reverse: written.post_counters_reverse.unwrap_or(inherited.post_counters_reverse),
        arrival_time: written.arrival_time.unwrap_or(inherited.arrival_time),
        little_endian_rate: written.little_endian_rate.or(inherited.little_endian_rate),
        exact_rate_scope: written.exact_rate_scope.unwrap_or(inherited.exact_rate_scope),
        active_timeout: active_timeout.or(inherited.active_timeout),
        keep_repeated_datagrams: written.keep_repeated_datagrams.unwrap_or(inherited.keep_repeated_datagrams),
    })
}

fn size(size: Size, min: usize) -> Result<usize, String> {
    in_range(size, Size::from_bytes(min), Size::from_bytes(1 << 48)).map(Size::bytes)
}

pub(super) fn limits(written: &LimitsFile) -> SettingResult<Limits> {
    let count = |count| in_range(count, 1, 1 << 30);
    Ok(Limits {
        sessions: count(written.sessions).at("sessions")?,
        sessions_per_exporter: count(written.sessions_per_exporter).at("sessions_per_exporter")?,
        templates: count(written.templates).at("templates")?,
        fields: count(written.fields).at("fields")?,
        template_memory: size(written.template_memory, 1 << 10).at("template_memory")?,
        template_lifetime: millis(written.template_lifetime, 1).at("template_lifetime")?,
        waiting_memory: size(written.waiting_memory, 0).at("waiting_memory")?,
        waiting_time: millis(written.waiting_time, 0).at("waiting_time")?,
        reassembly_memory: size(written.reassembly_memory, 0).at("reassembly_memory")?,
        tracked_flows: count(written.tracked_flows).at("tracked_flows")?,
        intervals_per_flow: in_range(written.intervals_per_flow, 1, 1_000_000).at("intervals_per_flow")?,
        intervals_per_exporter: count(written.intervals_per_exporter).at("intervals_per_exporter")?,
        text_length: in_range(written.text_length, 7, 255).at("text_length")?,
    })
}

pub(super) fn deduplicate(written: &DeduplicateFile, context: &RuleContext<'_>) -> SettingResult<Deduplicate> {
    in_range(written.keys.len(), 1, 16).map_err(|_| "needs 1 to 16 elements").at("keys")?;
    Ok(Deduplicate {
        keys: convert_each(&written.keys, |name| context.element_source(name)).at("keys")?,
        window: millis(written.window, 1).at("window")?,
        memory: size(written.memory, 1 << 10).at("memory")?,
    })
}

pub(super) fn correlate(written: &CorrelateFile, context: &RuleContext<'_>) -> SettingResult<Correlate> {
    let CorrelateFile { enabled, keys, window, wait, memory } = written.clone();
    let Deduplicate { keys, window, memory } =
        deduplicate(&DeduplicateFile { enabled, keys, window, memory }, context)?;
    Ok(Correlate { keys, window, wait: millis(wait, 1).at("wait")?, memory })
}

pub(super) fn workers(written: &WorkersFile) -> SettingResult<Workers> {
    let cpu = |text: &str| {
        in_range(text.trim().parse().map_err(|_| format!("`{text}` is not a CPU number"))?, 0, MAX_CPUS - 1)
    };
    let cpus = written.cpus.as_ref().map(|texts| {
        let lists = convert_each(texts, |list| {
            list.split(',').map(|text| literal::range(text, cpu)).collect::<Result<Vec<_>, _>>()
        })?;
        let cpus: Vec<usize> = lists.into_iter().flatten().flatten().take(MAX_CPUS + 1).collect();
        require(
            (1..=MAX_CPUS).contains(&cpus.len()),
            format!("needs 1 to {MAX_CPUS} CPUs; leave it out to have them chosen"),
        )?;
        Ok::<_, SettingError>(cpus)
    });
    written.memory.map(|memory| size(memory, 1 << 20)).transpose().at("memory")?;
    Ok(Workers {
        cpus: cpus.transpose().at("cpus")?,
        memory: written.memory,
        huge_pages: written.huge_pages,
        batch: in_range(written.batch, 1, 65_536).at("batch")?,
        wake_delay: in_range(written.wake_delay, Span::default(), Span::from_secs(1)).at("wake_delay")?,
        merge_threads: written
            .merge_threads
            .map(|threads| in_range(threads, 1, 1024))
            .transpose()
            .at("merge_threads")?,
        hand_off: written.hand_off,
    })
}

pub(super) fn input(input: &Input) -> SettingResult<()> {
    input.validate().map_err(|cause| in_setting(input, cause))
}

/// Checks an output, and gives the names in its `rules` the spelling of their declarations.
pub(super) fn output(output: &mut Output, rules: &[Rule]) -> SettingResult<()> {
    output.validate().map_err(|cause| in_setting(output, cause))?;
    let kind = kind_of(output);
    let (Output::Ipfix(crate::IpfixOutput { rules: names, .. })
    | Output::File(crate::FileOutput { rules: names, .. })
    | Output::Kafka(crate::KafkaOutput { rules: names, .. })) = output
    else {
        return Ok(());
    };
    let respell = |name: &mut String| rules::find(rules, name).map(|index| name.clone_from(&rules[index].name));
    convert_each(names.iter_mut().flatten(), respell).map(drop).at("rules").at(kind.as_str())
}

/// The key under which an input or output is written, such as `udp`.
fn kind_of(item: &impl serde::Serialize) -> String {
    let tree = serde_json::to_value(item).unwrap_or_default();
    tree.as_object().and_then(|tree| tree.keys().next().cloned()).unwrap_or_default()
}

/// Gives an input's or output's error its path. Most such messages start with the setting's name in backquotes.
fn in_setting(item: &impl serde::Serialize, cause: String) -> SettingError {
    let setting = cause.strip_prefix('`').and_then(|rest| rest.split('`').next());
    let path = [Some(kind_of(item).as_str()), setting].into_iter().flatten().map(Into::into).collect();
    SettingError { path, cause }
}
