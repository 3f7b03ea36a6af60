//! How much memory there is, and how much this process holds.

use std::fs;
use std::path::Path;

/// The octets that this process may use: the lesser of the machine's RAM and its control groups' limits.
pub fn total_memory() -> u64 {
    total_memory_under(Path::new("/"))
}

/// The octets that this process holds in RAM, reserved huge pages included.
pub fn resident_memory() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    ["VmRSS:", "HugetlbPages:"].iter().filter_map(|name| octets(&status, name)).sum()
}

fn total_memory_under(root: &Path) -> u64 {
    /// For a sandbox that hides /proc/meminfo.
    const ASSUMED: u64 = 2 << 30;
    let read = |path: &str| fs::read_to_string(root.join(path)).unwrap_or_default();
    let mut total = octets(&read("proc/meminfo"), "MemTotal:").unwrap_or(ASSUMED);
    for line in read("proc/self/cgroup").lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for ancestor in Path::new(group).ancestors() {
            let limit = read(&format!("{mount}{}/{file}", ancestor.display()));
            total = total.min(limit.trim().parse().unwrap_or(u64::MAX));
        }
    }
    total
}

/// The value of a `Name:   123 kB` line.
fn octets(table: &str, name: &str) -> Option<u64> {
    let value = table.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total_with(files: &[(&str, &str)]) -> u64 {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in [("proc/meminfo", "MemTotal:  8388608 kB\n")].iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        total_memory_under(root.path())
    }

    #[test]
    fn the_tightest_limit_counts() {
        assert_eq!(total_with(&[]), 8 << 30);
        let unified = [
            ("proc/self/cgroup", "0::/system.slice/flowfold.service\n"),
            ("sys/fs/cgroup/system.slice/flowfold.service/memory.max", "max\n"),
            ("sys/fs/cgroup/system.slice/memory.max", "1073741824\n"),
        ];
        assert_eq!(total_with(&unified), 1 << 30);
        let container = [
            ("proc/self/cgroup", "5:cpu:/docker/1\n4:memory:/docker/1\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "536870912\n"),
        ];
        assert_eq!(total_with(&container), 512 << 20);
    }

    #[test]
    fn this_process_holds_some_memory_but_not_all() {
        assert!((1..total_memory()).contains(&resident_memory()));
    }
}
