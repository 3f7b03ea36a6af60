//! The hash tables that hold rows, and their memory.

mod arena;
mod budget;
mod directory;
mod extract;
mod hash;
mod list;
mod merge;
mod pool;
mod position;
mod probe;
mod row;
mod segment;
mod upsert;

pub(crate) use arena::{Arena, CELL_WORDS};
pub use budget::Budget;
pub(crate) use directory::Table;
pub(crate) use hash::{STABLE, digest, digest_vectors, hash_vectors};
pub(crate) use list::RowList;
pub use merge::MergeScratch;
pub(crate) use merge::TableMerge;
pub use pool::{MemoryLease, Pool};
pub(crate) use probe::KeyVectors;
pub(crate) use row::{RowSize, with_constant_width};
pub(crate) use upsert::FoundRows;
