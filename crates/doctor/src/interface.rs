//! One interface, in the order that a packet meets its parts.

use flowfold_numa::parse_cpu_list;

use crate::drivers::{self, Support};
use crate::finding::{joined, quoted};
use crate::host::JUMBO_KERNEL;
use crate::{Finding, Nic, Plan, Tree};

/// The kernel's headroom in a frame, an Ethernet header and two VLAN tags.
const FRAME_OVERHEAD: u64 = 256 + 22;

pub(crate) fn examine(tree: &Tree, plan: &Plan, nic: &Nic) -> Vec<Finding> {
    let subject = Subject { tree, plan, nic, shell_name: quoted(&nic.name) };
    if let Some(stacked) = subject.stacking() {
        return vec![subject.link(), stacked];
    }
    let always = [subject.link(), subject.driver(), subject.queues()];
    always
        .into_iter()
        .chain([subject.rss(), subject.mtu(), subject.node(), subject.interrupts()].into_iter().flatten())
        .collect()
}

struct Subject<'a> {
    tree: &'a Tree,
    plan: &'a Plan,
    nic: &'a Nic,
    shell_name: String,
}

impl Subject<'_> {
    fn path(&self, file: &str) -> String {
        format!("sys/class/net/{}/{file}", self.nic.name)
    }

    fn link(&self) -> Finding {
        let (name, state) = (&self.shell_name, self.tree.text(&self.path("operstate")));
        match state.as_str() {
            "down" | "lowerlayerdown" | "dormant" | "notpresent" => {
                Finding::fail("link", "down", format!("ip link set dev {name} up  # and check the cable"))
            }
            "up" => Finding::ok("link", "up"),
            _ => Finding::ok("link", "the driver does not report its state"),
        }
    }

    /// A device whose frames really arrive on other devices.
    fn stacking(&self) -> Option<Finding> {
        let entries = self.tree.entries(&self.path(""));
        let lower = entries.iter().filter_map(|entry| entry.strip_prefix("lower_")).collect::<Vec<_>>().join(", ");
        match self.tree.field(&self.path("uevent"), "DEVTYPE=")?.as_str() {
            "bond" => Some(Finding::fail(
                "bond",
                "a bond's frames arrive on its members' queues",
                format!("# give each member an `xdp` input of its own: {lower}"),
            )),
            "vlan" => Some(Finding::warn(
                "vlan",
                "a VLAN device has only generic XDP",
                format!("# put the `xdp` input on {lower}: it reads tagged frames"),
            )),
            _ => None,
        }
    }

    fn driver(&self) -> Finding {
        let driver = self.nic.driver.as_deref().unwrap_or("this driver");
        match drivers::support(driver) {
            Some(Support::ZeroCopy) => Finding::ok("driver", format!("{driver} has native XDP and zero-copy")),
            Some(Support::Native) => Finding::ok("driver", format!("{driver} has native XDP; expect copy mode")),
            Some(Support::GenericOnly) => Finding::warn(
                "driver",
                format!("{driver} has only generic XDP, which is little faster than a `udp` input"),
                "# use a NIC with native XDP, such as one driven by ice, i40e or mlx5_core",
            ),
            None => Finding::ok("driver", format!("{driver} is not one that we know; `path` in /stats will tell")),
        }
    }

    fn queues(&self) -> Finding {
        let (name, Nic { queues, served_queues, .. }, cpus) = (&self.shell_name, self.nic, self.plan.cpus.len());
        if served_queues < queues {
            let text = format!("{served_queues} of {queues} are served; the others' flows go through the kernel");
            Finding::warn("queues", text, format!("ethtool -L {name} combined {served_queues}  # or set `queues: all`"))
        } else if *queues as usize > cpus {
            let text = format!("{queues} queues share {cpus} CPUs, and each queue locks frames of its own");
            Finding::warn("queues", text, format!("ethtool -L {name} combined {cpus}"))
        } else {
            Finding::ok("queues", format!("{queues}, for {cpus} CPUs"))
        }
    }

    fn rss(&self) -> Option<Finding> {
        Some(match self.nic.hashes_udp_ports.filter(|_| self.nic.queues > 1)? {
            true => Finding::ok("rss", "UDP is spread by address and port"),
            false => Finding::warn(
                "rss",
                "UDP is spread by address alone, so all of one router's exports share a queue",
                format!("ethtool -N {} rx-flow-hash udp4 sdfn", self.shell_name),
            ),
        })
    }

    fn mtu(&self) -> Option<Finding> {
        let mtu = self.tree.number(&self.path("mtu"))?;
        Some(if mtu + FRAME_OVERHEAD <= self.nic.frame_size.into() {
            Finding::ok("mtu", format!("{mtu} fits a frame"))
        } else if self.tree.kernel() >= Some(JUMBO_KERNEL) {
            Finding::ok("mtu", format!("{mtu}: a long packet takes several frames"))
        } else {
            Finding::warn(
                "mtu",
                format!("{mtu} exceeds a frame, and before Linux 6.6 such packets go through the kernel"),
                format!("ip link set dev {} mtu 1500  # if no exporter needs more", self.shell_name),
            )
        })
    }

    /// The NIC's node and its CPUs.
    fn home(&self) -> Option<(u32, String)> {
        let node = self.tree.topology.node_of_interface(&self.nic.name)?;
        Some((node, self.tree.text(&format!("sys/devices/system/node/node{node}/cpulist"))))
    }

    fn is_remote(&self, cpu: usize, node: u32) -> bool {
        self.tree.topology.node_of_cpu(cpu).is_some_and(|own| own != node)
    }

    fn node(&self) -> Option<Finding> {
        let (node, local) = self.home()?;
        let remote: Vec<_> = self.plan.cpus.iter().copied().filter(|&cpu| self.is_remote(cpu, node)).collect();
        let local_count = self.plan.cpus.len() - remote.len();
        let wanted = self.nic.served_queues as usize;
        Some(if remote.is_empty() || (!self.plan.cpus_are_fixed && local_count >= wanted) {
            Finding::ok("numa", format!("the NIC and its shards are on node {node}"))
        } else {
            let better = self.tree.topology.choose_cpus(
                Some(node),
                &parse_cpu_list(&local),
                usize::min(wanted, parse_cpu_list(&local).len()),
            );
            Finding::warn(
                "numa",
                format!("the NIC is on node {node}, but shards may run on CPUs {}", joined(&remote, ",")),
                format!("# set `workers: {{ cpus: [{}] }}`", joined(&better, ", ")),
            )
        })
    }

    fn interrupts(&self) -> Option<Finding> {
        let (node, local) = self.home()?;
        let vectors = self.tree.entries(&self.path("device/msi_irqs"));
        let mut interrupts: Vec<usize> = vectors.iter().filter_map(|number| number.parse().ok()).collect();
        interrupts.sort_unstable();
        let count = Some(interrupts.len()).filter(|&count| count > 0)?;
        interrupts.retain(|number| {
            let lists = ["effective_affinity_list", "smp_affinity_list"];
            let lists = lists.map(|file| parse_cpu_list(&self.tree.text(&format!("proc/irq/{number}/{file}"))));
            lists
                .iter()
                .find(|cpus| !cpus.is_empty())
                .is_some_and(|cpus| cpus.iter().any(|&cpu| self.is_remote(cpu, node)))
        });
        Some(match interrupts[..] {
            [] => Finding::ok("interrupts", format!("all {count} go to node {node}")),
            _ => Finding::warn(
                "interrupts",
                format!("{} of {count} go to another node than the NIC's", interrupts.len()),
                format!(
                    "for irq in {}; do echo {local} > /proc/irq/$irq/smp_affinity_list; done  # irqbalance may undo it",
                    joined(&interrupts, " ")
                ),
            ),
        })
    }
}
