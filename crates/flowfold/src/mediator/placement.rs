//! How many shards there are, and on which CPUs.

use flowfold_config::Workers;
use flowfold_numa::Topology;

/// Without queues to go by. The kernel gives each exporter to one socket, so more shards seldom help.
const MOST_SOCKET_SHARDS: usize = 8;

/// A CPU for each shard. `interfaces` has each XDP input's NUMA node and number of queues, in order.
pub(super) fn choose_cpus(
    workers: &Workers,
    topology: &Topology,
    allowed: &[usize],
    interfaces: &[(Option<u32>, usize)],
) -> Vec<usize> {
    if let Some(cpus) = &workers.cpus {
        return cpus.clone();
    }
    if interfaces.is_empty() {
        return topology.choose_cpus(None, allowed, allowed.len().clamp(1, MOST_SOCKET_SHARDS));
    }
    let mut cpus = Vec::new();
    for &(node, queues) in interfaces {
        let unused: Vec<_> = allowed.iter().copied().filter(|cpu| !cpus.contains(cpu)).collect();
        cpus.extend(topology.choose_cpus(node, if unused.is_empty() { allowed } else { &unused }, queues));
    }
    cpus
}

/// The CPUs that no shard has, up to a few: merging is bound by memory, not by arithmetic.
pub(super) fn merge_threads(workers: &Workers, allowed: &[usize], shard_cpus: &[usize]) -> usize {
    workers.merge_threads.unwrap_or_else(|| allowed.iter().filter(|cpu| !shard_cpus.contains(cpu)).count().clamp(1, 8))
}
