//! What the store tells Prometheus.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use crate::node::metrics::register;

/// Handles with their labels already looked up.
#[derive(Clone)]
pub struct Metrics {
    pub memory: TierMetrics,
    pub disk: TierMetrics,
    healthy: IntGauge,
    disk_up: IntGaugeVec,
    /// How many disks are not up.
    failing: Arc<Mutex<i64>>,
    pub written: IntCounter,
    pub skipped: IntCounter,
    pub read_errors: IntCounter,
    pub write_errors: IntCounter,
    pub damaged: IntCounter,
}

/// What both tiers report.
#[derive(Clone)]
pub struct TierMetrics {
    pub capacity: IntGauge,
    pub bytes: IntGauge,
    pub entries: IntGauge,
    pub evictions: IntCounter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let opts = |name, help| Opts::new(name, help).namespace("waypost").subsystem("store");
        let by_tier =
            |name, help| register(registry, IntGaugeVec::new(opts(name, help), &["tier"])?);
        let counter = |name, help| register(registry, IntCounter::with_opts(opts(name, help))?);
        let counters =
            |name, help, label| register(registry, IntCounterVec::new(opts(name, help), &[label])?);

        let capacity = by_tier("capacity_bytes", "The configured size of a tier.")?;
        let bytes = by_tier("bytes", "Bytes that a tier takes up.")?;
        let entries = by_tier("entries", "Heads and slices in a tier.")?;
        let evictions = counters("evictions_total", "Entries given up to make room.", "tier")?;
        let errors = counters("disk_errors_total", "Failures of the disk tier.", "kind")?;
        let healthy = opts("disk_healthy", "0 while any disk is full or failing, else 1.");
        let tier = |name| TierMetrics {
            capacity: capacity.with_label_values(&[name]),
            bytes: bytes.with_label_values(&[name]),
            entries: entries.with_label_values(&[name]),
            evictions: evictions.with_label_values(&[name]),
        };
        let metrics = Self {
            memory: tier("memory"),
            disk: tier("disk"),
            healthy: register(registry, IntGauge::with_opts(healthy)?)?,
            disk_up: register(
                registry,
                IntGaugeVec::new(
                    opts("disk_up", "0 while this disk is full, failing or missing."),
                    &["path"],
                )?,
            )?,
            failing: Arc::default(),
            written: counter("disk_written_bytes_total", "Bytes written, compaction included.")?,
            skipped: counter("disk_skipped_total", "Entries that a failing disk did not take.")?,
            read_errors: errors.with_label_values(&["read"]),
            write_errors: errors.with_label_values(&["write"]),
            damaged: errors.with_label_values(&["damaged"]),
        };
        metrics.healthy.set(1);
        Ok(metrics)
    }

    pub fn disk_up(&self, path: &Path) -> IntGauge {
        self.disk_up.with_label_values(&[&*path.to_string_lossy()])
    }

    /// For each change of a disk's state. It begins as up.
    pub fn set_up(&self, disk: &IntGauge, is_up: bool) {
        let mut failing = self.failing.lock();
        *failing += if is_up { -1 } else { 1 };
        disk.set(is_up.into());
        self.healthy.set((*failing == 0).into());
    }
}
