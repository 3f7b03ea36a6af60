//! Measures memory, places it on NUMA nodes and huge pages, and prefetches it.

mod address_space;
#[allow(unsafe_code)]
mod append;
#[allow(unsafe_code)]
mod block;
mod capacity;
#[allow(unsafe_code)]
mod heap;
#[allow(unsafe_code)]
mod policy;
#[allow(unsafe_code)]
mod prefetch;
mod status;

pub use address_space::AddressSpaceLimit;
pub use append::AppendVec;
pub use block::{Block, Placement, prefer_huge_pages};
pub use capacity::{default_huge_pages_hold, resident_memory, total_memory};
pub use heap::{ExitingAllocator, exit_out_of_memory, share_one_heap, trim_heap};
pub use policy::with_memory_on;
pub use prefetch::{prefetch, prefetch_all, prefetch_value};
