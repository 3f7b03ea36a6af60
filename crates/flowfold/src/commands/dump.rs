//! `flowfold dump`: records as they were sent.

use std::cell::RefCell;
use std::path::PathBuf;

use flowfold_config::Config;
use flowfold_engine::Dumper;
use flowfold_io::Chunk;

use crate::offline::{Feed, FileArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    files: FileArgs,
    /// A configuration, for its `elements`, `exporters` and `limits`
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(crate) fn execute(args: Args) -> anyhow::Result<()> {
    let config = Config::for_dump(args.config.as_deref())?;
    let mut feed = Feed::new(&args.files, &config.engine)?;
    if args.files.writes_to_terminal() {
        feed.hide_progress();
    }
    let output = RefCell::new(args.files.create_output(&[])?);
    let mut dumper = Dumper::new(config.engine.elements, |records| output.borrow_mut().write(&records));
    let mut chunk = Chunk::default();
    while !output.borrow().has_failed() && feed.read(&mut chunk) {
        feed.decode(&chunk, &mut dumper);
        output.borrow_mut().flush();
    }
    output.into_inner().finish()?;
    feed.conclude(args.files.stats.as_deref(), &[], |_| {})
}
