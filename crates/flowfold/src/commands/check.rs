//! `flowfold check`: validate a configuration, and show what it comes to.

use std::io::{self, Write};
use std::path::PathBuf;

use flowfold_config::{Config, MapSummary};
use flowfold_engine::{CompiledRule, Program};
use flowfold_wire::{Field, VARIABLE};

#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// The configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Print a ClickHouse table for each rule instead
    #[arg(long)]
    clickhouse: bool,
}

pub(crate) fn execute(args: CheckArgs) -> anyhow::Result<()> {
    let config = Config::load(&args.config)?;
    // A file with only rules is complete for `aggregate`. Any other file is meant for `run`.
    if config.engine.rules.is_empty() || !(config.inputs.is_empty() && config.outputs.is_empty()) {
        config.check_runnable()?;
    }
    // These are only warnings, because a file may be checked on another host than the host that runs it.
    for why in flowfold_io::preflight(&config) {
        tracing::warn!("`run` would fail here, at {why}");
    }
    for warning in config.warnings().into_iter().chain(flowfold_io::certificate_warnings(&config)) {
        tracing::warn!("{warning}");
    }
    let program = Program::new(&config.engine, None);
    let mut out = io::stdout().lock();
    if !args.clickhouse {
        write!(out, "{}", config.resolved_yaml())?;
        for map in &config.maps {
            describe_map(map, &mut out)?;
        }
        for (name, bmp) in config.engine.route_maps.iter().filter_map(|map| Some((&map.name, map.bmp.as_ref()?))) {
            let senders = if bmp.allow.is_some() { "the allowed routers" } else { "anyone, as there is no `allow`" };
            writeln!(out, "\n# Map {}: takes routes over BMP on {}, from {senders}.", name.escape_debug(), bmp.listen)?;
        }
    }
    for rule in program.rules() {
        match args.clickhouse {
            true => writeln!(out, "{}", flowfold_io::clickhouse_table(rule.stream(), &rule.aggregation.rule))?,
            false => describe_rule(rule, &mut out)?,
        }
    }
    Ok(())
}

/// Maps and rules are described in YAML comments, so that the whole output is still a configuration.
fn describe_map(map: &MapSummary, out: &mut impl Write) -> io::Result<()> {
    let name = map.name.escape_debug();
    let Some(entries) = map.entries else {
        return writeln!(out, "\n# Map {name}: no rule uses it, so it was not read.");
    };
    let count = |number, one, many| format!("{number} {}", if number == 1 { one } else { many });
    let values = count(map.distinct_values, "value", "different values");
    writeln!(out, "\n# Map {name}: {} with {values}.", count(entries, "entry", "entries"))?;
    map.choices.iter().try_for_each(|choice| writeln!(out, "#   {}", choice.escape_debug()))
}

fn describe_rule(compiled: &CompiledRule, out: &mut impl Write) -> io::Result<()> {
    let rule = &compiled.aggregation.rule;
    writeln!(out, "\n# Rule {}: observation domain {}. Its output template:", rule.name.escape_debug(), rule.domain)?;
    for field in &compiled.stream().columns {
        let element = field.element;
        let id = if element.enterprise == 0 { element.id.to_string() } else { element.to_string() };
        let length = if field.length == VARIABLE { "v".to_owned() } else { field.length.to_string() };
        writeln!(out, "#   {}({id})<{}>[{length}]", field.name.escape_debug(), field.data_type.name())?;
    }
    if rule.passthrough {
        return writeln!(out, "#   and the flow's other fields. It keeps no rows in memory.");
    }
    let aggregation = &compiled.aggregation;
    let entry_of = |value: &Field| format!("an entry of {}", value.name.escape_debug());
    let rows = aggregation.row_bytes().map(|(value, bytes)| (value.map_or("a row".to_owned(), entry_of), bytes));
    let long_keys = aggregation.dictionary_bytes().map(|bytes| ("a different text or exporter".to_owned(), bytes));
    for (what, bytes) in rows.chain(long_keys) {
        // Large tables are at least half full.
        let resident = 2 * bytes;
        writeln!(
            out,
            "# Memory {what}: {bytes} bytes, about {resident} with its share of free slots, in each shard that sees it."
        )?;
    }
    for name in aggregation.sketched_values().map(|value| value.name.escape_debug()) {
        writeln!(
            out,
            "# Memory for {name}: none more for up to 3 values a row, then up to 15 bytes each, and 4 KiB from 145 on."
        )?;
    }
    Ok(())
}
