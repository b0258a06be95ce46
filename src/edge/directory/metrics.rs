//! The counters of a distributed hash table, each looked up by its labels once.

use prometheus::{IntCounter, IntGauge, Registry};

use crate::node::metrics::{counters, register};

#[derive(Clone)]
pub struct Metrics {
    pub found: IntCounter,
    pub not_found: IntCounter,
    pub timed_out: IntCounter,
    pub over_budget: IntCounter,
    pub delivered: IntCounter,
    pub dropped: IntCounter,
    pub messages: IntCounter,
    pub peers: IntGauge,
    pub records: IntGauge,
}

impl Metrics {
    pub fn register(registry: &Registry, dht: &str) -> prometheus::Result<Self> {
        let by_result = |name: String, help| counters(registry, &name, help, &["result"]);
        let gauge = |name, help| register(registry, IntGauge::new(name, help)?);
        let lookups =
            by_result(format!("waypost_{dht}_lookups_total"), "Lookups, by how they ended.")?;
        let announcements = by_result(
            format!("waypost_{dht}_announcements_total"),
            "Announcements to other edges, one for each object and receiver.",
        )?;
        let messages = IntCounter::new(
            format!("waypost_{dht}_announcement_messages_total"),
            "Messages sent to carry announcements.",
        )?;
        Ok(Self {
            found: lookups.with_label_values(&["found"]),
            not_found: lookups.with_label_values(&["not_found"]),
            timed_out: lookups.with_label_values(&["timed_out"]),
            over_budget: lookups.with_label_values(&["over_budget"]),
            delivered: announcements.with_label_values(&["delivered"]),
            dropped: announcements.with_label_values(&["dropped"]),
            messages: register(registry, messages)?,
            peers: gauge(
                format!("waypost_{dht}_peers"),
                "The edges that this one reaches for lookups and announcements.",
            )?,
            records: gauge(
                format!("waypost_{dht}_records"),
                "Objects whose holders this edge keeps.",
            )?,
        })
    }
}
