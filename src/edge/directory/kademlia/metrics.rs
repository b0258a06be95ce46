//! Kademlia's counters, each looked up by its labels once.

use prometheus::{IntCounter, IntGauge, Registry};

use crate::node::metrics::{counters, register};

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
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let by_result = |name, help| counters(registry, name, help, &["result"]);
        let gauge = |name, help| register(registry, IntGauge::new(name, help)?);
        let lookups = by_result("waypost_kademlia_lookups_total", "Lookups, by how they ended.")?;
        let announcements = by_result(
            "waypost_kademlia_announcements_total",
            "Announcements to other edges, one for each object and receiver.",
        )?;
        let messages = IntCounter::new(
            "waypost_kademlia_announcement_messages_total",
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
                "waypost_kademlia_peers",
                "Keepers and contacts that Kademlia can reach.",
            )?,
            records: gauge("waypost_kademlia_records", "Objects whose holders this edge keeps.")?,
        })
    }
}
