//! `flowfold aggregate`: the mediator's engine, over files.

use std::num::NonZeroU16;
use std::path::PathBuf;

use flowfold_config::{Config, Size};

use crate::offline::{self, FileArgs};

const MAX_DEFAULT_THREADS: usize = 4;

#[derive(clap::Args)]
#[command(after_help = "Example: flowfold aggregate flows.pcap --key sourceIPAddress/24/48 --interval 5m")]
pub(crate) struct AggregateArgs {
    #[command(flatten)]
    files: FileArgs,
    /// A configuration; its `inputs`, `outputs` and `status` are ignored
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A key, such as `protocolIdentifier` or `sourceIPAddress/24/48`; may be repeated. Flags make a rule in place of the file's
    #[arg(short, long, value_name = "KEY")]
    key: Vec<String>,
    /// A value; may be repeated [default: octets, packets and flows]
    #[arg(long, value_name = "VALUE")]
    value: Vec<String>,
    /// The interval, such as `5m` or `span` [default: none]
    #[arg(short, long)]
    interval: Option<String>,
    /// Threads that fold records [default: one for each CPU, up to 4; one with `correlate`]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<usize>,
    /// The most memory for the whole command, such as `512MiB`; rows that do not fit leave early, in parts [default: `workers.memory`, for the tables]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
}

fn parse_threads(text: &str) -> Result<usize, &'static str> {
    let threads = text.parse::<NonZeroU16>().ok().map(|threads| usize::from(threads.get()));
    threads.filter(|&threads| threads <= 1024).ok_or("expected a number from 1 to 1024")
}

pub(crate) fn execute(args: AggregateArgs) -> anyhow::Result<()> {
    let config = Config::with_flags(args.config.as_deref(), &args.key, &args.value, args.interval.as_deref())?;
    // Only one thread decodes at a time, so more than a few threads would just wait for the decode lock.
    let threads = args
        .threads
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).min(MAX_DEFAULT_THREADS));
    // Flows wait for their other views in the order of the input, which only one thread sees all of.
    let threads = if config.engine.correlate.is_some() { 1 } else { threads };
    offline::aggregate(&config, &args.files, threads, args.memory)
}
