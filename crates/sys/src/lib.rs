//! Safe wrappers for what flowfold needs of Linux, of the processor and of the YAML parser.

#[allow(unsafe_code)]
mod affinity;
#[allow(unsafe_code)]
mod capabilities;
mod clock;
#[allow(unsafe_code)]
mod inherit;
mod limits;
mod memory;
#[allow(unsafe_code)]
mod namespace;
mod page_cache;
#[allow(unsafe_code)]
mod process;
#[allow(unsafe_code)]
mod simd;
#[allow(unsafe_code)]
mod socket;
mod throttle;
mod topology;
#[allow(unsafe_code)]
mod yaml;

pub use affinity::{allowed_cpus, keep_process_to_cpus, pin_to_cpu};
pub use capabilities::{Capability, effective_capabilities, set_effective_capabilities};
pub use clock::{Clock, SystemClock, monotonic_nanos, wall_clock};
pub use inherit::{hold_signals, memory_file, pass_descriptor, raise_held_signal, release_signals, take_descriptors};
pub use limits::raise_file_limit;
pub use memory::{
    AddressSpaceLimit, AppendVec, Block, ExitingAllocator, Placement, default_huge_pages_hold, exit_out_of_memory,
    prefer_huge_pages, prefetch, prefetch_all, prefetch_value, resident_memory, share_one_heap, total_memory,
    trim_heap, with_memory_on,
};
pub use namespace::Namespace;
pub use page_cache::{drop_cached_pages, set_direct_io};
pub use process::Supervised;
pub use simd::{FieldCopy, Unpacker, VectorLevel, vectorised};
pub use socket::{
    ReceiveBuffers, ReceivedDatagram, ipv6_path_mtu, socket_drops, unacknowledged_octets, unanswered_tries,
};
pub use throttle::Throttle;
pub use topology::{Topology, parse_cpu_list};
pub use yaml::{YamlEvent, YamlEvents};
