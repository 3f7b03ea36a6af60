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

/// Keeps the threads to come off the shards' CPUs, if there are others: one time slice lost fills a ring.
/// Returns how many threads merge: up to a few, as that is bound by memory and not by arithmetic.
pub(super) fn leave_shards_alone(workers: &Workers, allowed: &[usize], shard_cpus: &[usize]) -> usize {
    let others: Vec<_> = allowed.iter().copied().filter(|cpu| !shard_cpus.contains(cpu)).collect();
    if !others.is_empty() {
        _ = flowfold_numa::keep_to_cpus(&others);
    }
    workers.merge_threads.unwrap_or(others.len().clamp(1, 8))
}
