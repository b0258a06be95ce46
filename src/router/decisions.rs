//! The router's decisions, as metrics.

use std::sync::{Arc, OnceLock};

use prometheus::{IntCounter, IntCounterVec, Registry, Result};

use crate::config::Overflow;
use crate::config::{Config, ServiceId};
use crate::node::metrics::counters;
use crate::routing::{Channel, Decision, Query};

const VIA: [&str; 2] = ["dns", "http"];

/// Counts decisions for one config. A counter is looked up once, when it is first needed: all the
/// combinations of a large fleet would be millions.
pub struct Decisions {
    config: Arc<Config>,
    decisions: IntCounterVec,
    spills: IntCounterVec,
    overflow: IntCounterVec,
    /// By service, then region, then `VIA`.
    rows: Box<[OnceLock<Row>]>,
}

struct Row {
    by_edge: Box<[OnceLock<IntCounter>]>,
    spills: IntCounter,
}

impl Decisions {
    pub fn new(config: Arc<Config>, registry: &Registry) -> Result<Self> {
        let help = "Clients steered, by their region and the first edge offered.";
        let decisions = counters(
            registry,
            "waypost_decisions_total",
            help,
            &["service", "region", "via", "edge"],
        )?;
        let help = "Decisions that passed over an edge because it was full or warming up.";
        let spills =
            counters(registry, "waypost_spills_total", help, &["service", "region", "via"])?;
        let overflow = counters(
            registry,
            "waypost_overflow_total",
            "Clients sent to another CDN.",
            &["service", "via", "cdn"],
        )?;
        Ok(Self { rows: Self::rows(&config), config, decisions, spills, overflow })
    }

    /// Goes on with the same series.
    pub fn reloaded(&self, config: Arc<Config>) -> Self {
        Self {
            rows: Self::rows(&config),
            config,
            decisions: self.decisions.clone(),
            spills: self.spills.clone(),
            overflow: self.overflow.clone(),
        }
    }

    fn rows(config: &Config) -> Box<[OnceLock<Row>]> {
        (0..config.services.len() * config.regions.len() * VIA.len())
            .map(|_| OnceLock::new())
            .collect()
    }

    pub fn count_overflow(&self, service: ServiceId, query: Query, other: &Overflow) {
        let via = VIA[usize::from(query.channel == Channel::Redirect)];
        self.overflow.with_label_values(&[&*self.config[service].name, via, &other.name]).inc();
    }

    pub fn count(&self, service: ServiceId, query: Query, decision: &Decision) {
        let Some(&edge) = decision.edges().first() else { return };
        let config = &*self.config;
        let via = usize::from(query.channel == Channel::Redirect);
        let labels = || {
            [
                config[service].name.as_str(),
                &config[query.region].name,
                VIA[via],
                &config[edge].name,
            ]
        };
        let at = (service.index() * config.regions.len() + query.region.index()) * VIA.len() + via;
        let row = self.rows[at].get_or_init(|| Row {
            by_edge: config.edges.iter().map(|_| OnceLock::new()).collect(),
            spills: self.spills.with_label_values(&labels()[..3]),
        });
        row.by_edge[edge.index()].get_or_init(|| self.decisions.with_label_values(&labels())).inc();
        if decision.spilled {
            row.spills.inc();
        }
    }
}
