//! A sound two-socket server, and that server with one fault at a time.

use std::fs;

use super::Verdict::{Fail, Warn};
use super::*;

const SERVER: &[(&str, &str)] = &[
    ("proc/sys/kernel/osrelease", "6.12.9-amd64"),
    ("proc/net/protocols", "protocol  size sockets\nXDP       1024      0\nUDP       1152      2"),
    ("proc/self/status", "Name:\tflowfold\nCapEff:\t0000008000007000"),
    ("proc/self/limits", "Max locked memory         8388608              8388608              bytes"),
    ("proc/sys/net/core/rmem_max", "212992"),
    ("proc/irq/99/effective_affinity_list", "4"),
    ("proc/irq/99/smp_affinity_list", "0-7"),
    ("proc/irq/100/smp_affinity_list", "5"),
    ("sys/kernel/mm/transparent_hugepage/enabled", "always [madvise] never"),
    ("sys/devices/system/node/node0/cpulist", "0-3"),
    ("sys/devices/system/node/node1/cpulist", "4-7"),
    ("sys/class/net/eth1/operstate", "up"),
    ("sys/class/net/eth1/mtu", "9000"),
    ("sys/class/net/eth1/device/numa_node", "1"),
    ("sys/class/net/eth1/device/msi_irqs/99", "msix"),
    ("sys/class/net/eth1/device/msi_irqs/100", "msix"),
];

fn findings(changed_files: &[(&str, &str)], change_plan: fn(&mut Plan)) -> Vec<Finding> {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in SERVER.iter().chain(changed_files) {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }
    let (name, driver, hashes_udp_ports) = ("eth1".into(), Some("ice".into()), Some(true));
    let nic = Nic { name, driver, hashes_udp_ports, queues: 2, served_queues: 2, frames: 16384, frame_size: 2048 };
    let mut plan = Plan { nics: vec![nic], uses_xdp: true, cpus: (0..8).collect(), cpus_are_fixed: false };
    change_plan(&mut plan);
    examine(root.path(), &plan).into_iter().flat_map(|(_, findings)| findings).collect()
}

/// Requires exactly these complaints, each as its verdict, its topic and a part of its remedy.
#[track_caller]
fn expect(findings: Vec<Finding>, expected: &[(Verdict, &str, &str)]) {
    let complaints: Vec<_> = findings.iter().filter(|finding| finding.verdict != Verdict::Ok).collect();
    assert_eq!(complaints.len(), expected.len(), "{complaints:#?}");
    for (found, &(verdict, topic, remedy)) in complaints.iter().zip(expected) {
        assert_eq!((found.verdict, found.topic), (verdict, topic));
        assert!(found.remedy.as_ref().unwrap().contains(remedy), "{found:#?}");
    }
}

#[test]
fn a_sound_server_passes_every_check() {
    let all = findings(&[], |_| {});
    let topics = all.iter().map(|finding| finding.topic).collect::<Vec<_>>().join(", ");
    assert_eq!(
        topics,
        "kernel, capabilities, memlock, huge pages, socket buffer, link, driver, queues, rss, mtu, numa, interrupts"
    );
    expect(all, &[]);
}

#[test]
fn each_fault_of_the_machine_has_its_remedy() {
    let with = |name, text| findings(&[(name, text)], |_| {});
    let release = "proc/sys/kernel/osrelease";
    expect(with(release, "5.4.0-150-generic"), &[(Fail, "kernel", "5.9"), (Warn, "mtu", "mtu 1500")]);
    expect(with(release, "6.1.0-28-amd64"), &[(Warn, "mtu", "ip link set dev eth1 mtu 1500")]);
    expect(with("proc/net/protocols", "UDP 1152 2"), &[(Fail, "kernel", "CONFIG_XDP_SOCKETS")]);
    expect(with("proc/self/status", "CapEff:\t0000008000003000"), &[(Fail, "memlock", "ulimit -l 65536")]);
    expect(with("proc/self/status", "CapEff:\t0000000000007000"), &[(Fail, "capabilities", "setcap cap_bpf")]);
    expect(
        with("sys/kernel/mm/transparent_hugepage/enabled", "always madvise [never]"),
        &[(Warn, "huge pages", "echo madvise")],
    );
    expect(with("sys/class/net/eth1/operstate", "down"), &[(Fail, "link", "ip link set dev eth1 up")]);
    expect(with("proc/irq/99/effective_affinity_list", "1"), &[(Warn, "interrupts", "for irq in 99; do echo 4-7 >")]);
}

#[test]
fn each_fault_of_the_plan_has_its_remedy() {
    let with = |change| findings(&[], change);
    expect(with(|plan| plan.nics[0].driver = Some("e1000e".into())), &[(Warn, "driver", "native XDP")]);
    expect(with(|plan| plan.nics[0].hashes_udp_ports = Some(false)), &[(Warn, "rss", "rx-flow-hash udp4 sdfn")]);
    expect(with(|plan| plan.nics[0].served_queues = 1), &[(Warn, "queues", "ethtool -L eth1 combined 1")]);
    expect(with(|plan| plan.cpus = vec![5]), &[(Warn, "queues", "combined 1")]);
    expect(with(|plan| (plan.cpus, plan.cpus_are_fixed) = (vec![1, 6, 7], true)), &[(Warn, "numa", "cpus: [4, 5]")]);
}

#[test]
fn stacked_devices_point_to_what_lies_beneath() {
    let stacked = |kind| {
        let files = [("sys/class/net/eth1/uevent", kind), ("sys/class/net/eth1/lower_ens1", "")];
        findings(&files, |_| {})
    };
    expect(stacked("DEVTYPE=bond"), &[(Fail, "bond", "ens1")]);
    expect(stacked("DEVTYPE=vlan"), &[(Warn, "vlan", "ens1")]);
}

#[test]
fn udp_alone_needs_no_privilege_but_a_large_buffer() {
    let found = findings(&[("proc/self/status", "CapEff:\t0")], |plan| (plan.uses_xdp, plan.nics) = (false, vec![]));
    expect(found, &[(Warn, "socket buffer", "sysctl -w net.core.rmem_max=")]);
}

#[test]
fn a_name_stays_one_word_in_a_remedy() {
    let found = findings(&[], |plan| (plan.nics[0].name, plan.nics[0].served_queues) = ("a;b'c".into(), 1));
    expect(found, &[(Warn, "queues", r"ethtool -L 'a;b'\''c' combined")]);
}
