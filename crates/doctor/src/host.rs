//! The kernel, this process's privileges, and memory.

use crate::{Finding, Plan, Tree};

/// The first with `bpf_link` for XDP.
const OLDEST_KERNEL: (u32, u32) = (5, 9);
/// The first with multi-buffer AF_XDP.
pub(crate) const JUMBO_KERNEL: (u32, u32) = (6, 6);
/// Rides out some tens of milliseconds at a few million records a second.
const AMPLE_SOCKET_BUFFER: u64 = 16 << 20;
const HUGE_PAGE_SWITCH: &str = "sys/kernel/mm/transparent_hugepage/enabled";
const GRANT: &str = "setcap cap_bpf,cap_net_admin,cap_net_raw,cap_ipc_lock+ep \"$(command -v flowfold)\"  \
    # the systemd unit grants them too";

#[derive(Clone, Copy)]
enum Capability {
    NetAdmin = 12,
    NetRaw = 13,
    IpcLock = 14,
    SysAdmin = 21,
    Bpf = 39,
}

fn has(tree: &Tree, capability: Capability) -> bool {
    let effective = tree.field("proc/self/status", "CapEff:").and_then(|hex| u64::from_str_radix(&hex, 16).ok());
    effective.is_some_and(|bits| bits >> capability as u32 & 1 == 1)
}

pub(crate) fn examine(tree: &Tree, plan: &Plan) -> Vec<Finding> {
    let for_xdp = plan.uses_xdp.then(|| [kernel(tree), capabilities(tree), locked_memory(tree, plan)]);
    for_xdp.into_iter().flatten().chain([huge_pages(tree), socket_buffers(tree)]).collect()
}

fn kernel(tree: &Tree) -> Finding {
    let release = tree.text("proc/sys/kernel/osrelease");
    let remedy = "# install a kernel of 5.9 or later with CONFIG_XDP_SOCKETS, or use a `udp` input";
    if tree.kernel().is_none_or(|version| version < OLDEST_KERNEL) {
        Finding::fail("kernel", format!("Linux {release} is too old for XDP steering"), remedy)
    } else if tree.field("proc/net/protocols", "XDP ").is_none() {
        Finding::fail("kernel", format!("Linux {release} was built without AF_XDP"), remedy)
    } else {
        Finding::ok("kernel", format!("Linux {release}, with AF_XDP"))
    }
}

fn capabilities(tree: &Tree) -> Finding {
    let needed = [
        ("CAP_BPF", has(tree, Capability::Bpf) || has(tree, Capability::SysAdmin)),
        ("CAP_NET_ADMIN", has(tree, Capability::NetAdmin)),
        ("CAP_NET_RAW", has(tree, Capability::NetRaw)),
    ];
    let missing: Vec<_> = needed.iter().filter(|(_, held)| !held).map(|(name, _)| *name).collect();
    match missing[..] {
        [] => Finding::ok("capabilities", "this user may use XDP"),
        _ => Finding::fail("capabilities", format!("this user lacks {}", missing.join(", ")), GRANT),
    }
}

fn locked_memory(tree: &Tree, plan: &Plan) -> Finding {
    let of_nic = |nic: &crate::Nic| u64::from(nic.served_queues) * u64::from(nic.frames) * u64::from(nic.frame_size);
    let needed: u64 = plan.nics.iter().map(of_nic).sum();
    let limit = tree.field("proc/self/limits", "Max locked memory").and_then(|limit| limit.parse::<u64>().ok());
    let frames = format!("frames take {} MiB", needed >> 20);
    match limit.filter(|&limit| limit < needed && !has(tree, Capability::IpcLock)) {
        None => Finding::ok("memlock", format!("{frames}, which this user may lock")),
        Some(limit) => Finding::fail(
            "memlock",
            format!("{frames}, but this user may lock only {} KiB", limit >> 10),
            format!("ulimit -l {}  # or grant CAP_IPC_LOCK", needed >> 10),
        ),
    }
}

fn huge_pages(tree: &Tree) -> Finding {
    let reserved = tree.number("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages").unwrap_or(0);
    let switch = tree.text(HUGE_PAGE_SWITCH);
    if reserved > 0 {
        Finding::ok("huge pages", format!("{} MiB are reserved and free", 2 * reserved))
    } else if switch.contains("[always]") || switch.contains("[madvise]") {
        Finding::ok("huge pages", "tables get transparent ones; frames would need reserved ones (vm.nr_hugepages)")
    } else {
        let remedy = match switch.is_empty() {
            true => "sysctl -w vm.nr_hugepages=1024".to_owned(),
            false => format!("echo madvise > /{HUGE_PAGE_SWITCH}"),
        };
        Finding::warn("huge pages", "there are none, which slows large tables", remedy)
    }
}

fn socket_buffers(tree: &Tree) -> Finding {
    match tree.number("proc/sys/net/core/rmem_max") {
        Some(most) if most < AMPLE_SOCKET_BUFFER && !has(tree, Capability::NetAdmin) => Finding::warn(
            "socket buffer",
            format!("a UDP socket may hold only {} KiB, so bursts will be dropped", most >> 10),
            format!("sysctl -w net.core.rmem_max={}", 4 * AMPLE_SOCKET_BUFFER),
        ),
        _ => Finding::ok("socket buffer", "no small limit applies to UDP sockets"),
    }
}
