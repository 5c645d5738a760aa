//! Refusing work that cannot fit in memory, before any is allocated.

use anyhow::{Result, ensure};

/// The bytes that this process may use: the least of the machine's memory, the address-space
/// limit and the cgroup's limit. Known on Linux only.
fn memory() -> Option<f64> {
    let number_after = |file: &str, label: &str| {
        let text = std::fs::read_to_string(file).ok()?;
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next()?.parse::<f64>().ok()
    };
    let limits = [
        number_after("/proc/meminfo", "MemTotal:").map(|kib| kib * 1024.0),
        number_after("/proc/self/limits", "Max address space"),
        number_after("/sys/fs/cgroup/memory.max", ""),
    ];
    limits.into_iter().flatten().reduce(f64::min)
}

pub(crate) fn ensure_memory(bytes: f64, what: impl FnOnce() -> String) -> Result<()> {
    const GB: f64 = 1e9;
    let limit = memory().unwrap_or(1000.0 * GB);
    ensure!(
        bytes <= limit,
        "{} needs about {:.1} GB of memory, and {:.1} GB is available",
        what(),
        bytes / GB,
        limit / GB
    );
    Ok(())
}
