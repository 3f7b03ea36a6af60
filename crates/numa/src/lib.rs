//! What flowfold asks of the machine: memory on the right node, threads on the right CPU, vector instructions.

#[allow(unsafe_code)]
mod block;
#[allow(unsafe_code)]
mod instructions;
mod memory;
#[allow(unsafe_code)]
mod thread;
mod topology;

pub use block::{Block, Placement, prefer_huge_pages};
pub use instructions::{prefetch, vectorised};
pub use memory::{resident_memory, total_memory};
pub use thread::{allowed_cpus, keep_to_cpus, monotonic_nanos, pin_to_cpu, with_memory_on};
pub use topology::{Topology, parse_cpu_list};
