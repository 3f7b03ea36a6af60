//! `flowfold state`: lists and exports the rows in `state_dir` that no output will get.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use flowfold_config::{Config, Error};
use flowfold_engine::{Budget, ClosedInterval, Counters, Pool, Program};
use flowfold_io::OutputFolder;
use flowfold_runtime::{ExportContext, StrandedRows, by_interval, export_interval, find_stranded};
use parking_lot::Mutex;

use crate::offline::OutputArgs;

#[derive(clap::Args)]
pub(crate) struct StateArgs {
    /// The configuration. To export a checkpoint file, give the one that had its rules
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Write the rows of this spool folder or checkpoint file, which stays as it is
    #[arg(long, value_name = "PATH")]
    export: Option<PathBuf>,
    /// Export only this rule's rows
    #[arg(long, value_name = "NAME", requires = "export")]
    rule: Option<String>,
    #[command(flatten)]
    output: OutputArgs,
}

pub(crate) fn execute(args: &StateArgs) -> anyhow::Result<()> {
    let config = Config::load(&args.config)?;
    match &args.export {
        Some(path) if path.is_dir() => export_spool(path, args),
        Some(path) => export_checkpoint(path, &config, args),
        None => list(&config, &Program::new(&config.engine, None)),
    }
}

fn new_pool() -> std::sync::Arc<Pool> {
    Pool::new(Default::default(), &Budget::new(usize::MAX, 1))
}

fn list(config: &Config, program: &Program) -> anyhow::Result<()> {
    let folder = config.state_dir.as_deref().ok_or_else(|| Error::new("the configuration has no `state_dir`"))?;
    if let Err(error) = folder.read_dir() {
        anyhow::bail!("cannot read {}: {error}", folder.display());
    }
    let (all, mut out) = (find_stranded(folder, config), io::stdout().lock());
    for stranded in &all {
        let content = match stranded {
            StrandedRows::Spool(spool) => format!("{} rows of an output that is gone", spool.spooled_rows()),
            StrandedRows::Checkpoint(path) => match StrandedRows::read_checkpoint(path, program, &new_pool()) {
                Ok((known, others)) => format!("{} intervals of these rules, and {others} of other rules", known.len()),
                Err(error) => error.to_string(),
            },
        };
        writeln!(out, "{}: {content}", stranded.path().display())?;
    }
    if all.is_empty() {
        writeln!(out, "Nothing is stranded in {}.", folder.display())?;
    }
    Ok(())
}

fn export_spool(path: &Path, args: &StateArgs) -> anyhow::Result<()> {
    let spool = OutputFolder::at(path);
    ensure!(spool.spooled_rows() > 0, "{} has no spooled rows", path.display());
    let mut output = args.output.create(&[], &[])?;
    let read = spool.read_spool(|records| {
        if args.rule.is_none() || args.rule == records.layout.stream.rule {
            output.write(records);
        }
    });
    output.finish()?;
    Ok(read?)
}

fn export_checkpoint(path: &Path, config: &Config, args: &StateArgs) -> anyhow::Result<()> {
    let program = &*Program::new(&config.engine, None);
    let is_wanted = |name: &str| args.rule.as_deref().is_none_or(|wanted| wanted == name);
    let streams: Vec<_> =
        program.rules().filter(|rule| is_wanted(rule.name())).map(|rule| rule.stream().clone()).collect();
    if streams.is_empty() {
        return Err(Error::new("the configuration has no such rule").into());
    }
    let (pool, counters) = (new_pool(), Counters::default());
    let names = flowfold_runtime::saved_names(config);
    let (tables, others) = StrandedRows::read_checkpoint(path, program, &pool)?;
    let output = Mutex::new(args.output.create(&streams, &[path.to_owned()])?);
    for (interval, tables) in by_interval(tables) {
        if let Some(rule) = program.rule(interval.rule).filter(|rule| is_wanted(rule.name())) {
            let (closed, _) =
                ClosedInterval::new(&rule.aggregation, tables, &pool, &counters).label(&names).compose(None);
            export_interval(rule, closed, &ExportContext::plain(1, &|records| output.lock().write(&records)));
        }
    }
    output.into_inner().finish()?;
    ensure!(
        others == 0 || args.rule.is_some(),
        "{others} intervals are left out, as this configuration does not have their rules"
    );
    Ok(())
}
