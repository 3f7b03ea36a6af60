//! Judges whether a host is fit to run a mediator. It reads /proc and /sys, and changes nothing.

#![forbid(unsafe_code)]

mod drivers;
mod finding;
mod host;
mod interface;
#[cfg(test)]
mod tests;
mod tree;

use std::path::Path;

pub use finding::{Finding, Verdict};
use tree::Tree;

/// An interface that is to take flows: what only its driver can tell, and how it is to be used.
#[derive(Clone, Debug, Default)]
pub struct Nic {
    pub name: String,
    pub driver: Option<String>,
    pub queues: u32,
    pub hashes_udp_ports: Option<bool>,
    /// How many of the queues get a socket.
    pub served_queues: u32,
    pub frames: u32,
    pub frame_size: u32,
}

/// What the host is to do.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub nics: Vec<Nic>,
    /// False if only the kernel's sockets will be used.
    pub uses_xdp: bool,
    /// The CPUs that the shards may use.
    pub cpus: Vec<usize>,
    /// Whether the configuration names those CPUs, or leaves the choice among them to the mediator.
    pub cpus_are_fixed: bool,
}

/// The findings on the machine whose /proc and /sys lie under `root`, in groups: the host, then each interface.
pub fn examine(root: &Path, plan: &Plan) -> Vec<(String, Vec<Finding>)> {
    let tree = Tree::new(root);
    let nics = plan.nics.iter().map(|nic| (nic.name.clone(), interface::examine(&tree, plan, nic)));
    [("host".to_owned(), host::examine(&tree, plan))].into_iter().chain(nics).collect()
}
