//! Connections, counted by listener.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry};

use crate::node::metrics;

pub struct Metrics {
    open: IntGaugeVec,
    dropped: IntCounterVec,
}

pub struct Counts {
    pub(super) open: IntGauge,
    pub(super) refused: IntCounter,
    pub(super) timed_out: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let dropped = "HTTP connections refused at the cap, or cut as slow or idle.";
        Ok(Self {
            open: metrics::gauges(
                registry,
                "waypost_http_connections",
                "Open HTTP connections.",
                &["listener"],
            )?,
            dropped: metrics::counters(
                registry,
                "waypost_http_connections_dropped_total",
                dropped,
                &["listener", "reason"],
            )?,
        })
    }

    pub fn of(&self, listener: &str) -> Counts {
        Counts {
            open: self.open.with_label_values(&[listener]),
            refused: self.dropped.with_label_values(&[listener, "full"]),
            timed_out: self.dropped.with_label_values(&[listener, "timeout"]),
        }
    }
}
