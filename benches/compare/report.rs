//! Markdown.

use std::fs::read_to_string;
use std::time::Duration;

use crate::Options;
use crate::process::after;

/// A section with one table.
pub fn section(title: &str, heads: &[&str], rows: &[Vec<String>]) -> String {
    let rule = "---:|".repeat(heads.len() - 1);
    let rows: String = rows.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    format!("### {title}\n\n| {} |\n|---|{rule}\n{rows}", heads.join(" | "))
}

pub fn machine(options: &Options) -> String {
    let read = |path| read_to_string(path).unwrap_or_default();
    format!(
        "{}, {} cores, Linux {}. Medians of {} rounds of {} s.",
        after(&read("/proc/cpuinfo"), "model name").unwrap_or(std::env::consts::ARCH),
        std::thread::available_parallelism().map_or(0, usize::from),
        read("/proc/sys/kernel/osrelease").trim(),
        options.rounds,
        options.seconds,
    )
}

/// By nearest rank. `None` if there are no values.
pub fn percentile(mut values: Vec<f64>, percent: usize) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get((values.len() * percent).div_ceil(100).checked_sub(1)?).copied()
}

/// Rounded, with commas.
pub fn count(value: f64) -> String {
    let digits = format!("{:.0}", value.max(0.0));
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

pub fn mib(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

pub fn millis(time: Option<Duration>) -> String {
    time.map_or("-".into(), |time| format!("{:.2} ms", time.as_secs_f64() * 1000.0))
}
