//! What `state_dir` keeps over a restart: the `checkpoint`, and after a stop that has left nothing open, the `sessions`.
//!
//! The checkpoint is a log. Each commit appends what has changed, and then a `manifest`, which says what is in force.
//! The merger's `checkpointer` and the outputs put their changes into the `journal`, and the `writer` has the disk.
//! Names, known keys and routes are `learned`, and have files of their own.

mod checkpoint_file;
mod checkpointer;
mod direct_io;
mod frames;
mod journal;
mod learned;
mod manifest;
mod restore;
mod rewrite;
mod set_aside;
mod stranded;
mod writer;

pub(crate) use checkpointer::{Checkpointer, ExportEntry, handover_state};
pub(crate) use learned::LearnedFiles;
pub use learned::saved_names;
pub(crate) use restore::{Restored, RestoredInterval, StateFolder};
pub use stranded::{StrandedRows, find_stranded};
#[cfg(test)]
pub(crate) use writer::CheckpointWriter;
