//! The router's decisions, and its view of the fleet, as metrics.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, IntCounter, IntCounterVec, Opts, Registry, Result};

use super::Router;
use super::api::status::Status;
use super::health::State;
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
        Ok(Self { rows: Self::rows(&config), config, decisions, spills })
    }

    /// Goes on with the same series.
    pub fn reloaded(&self, config: Arc<Config>) -> Self {
        Self {
            rows: Self::rows(&config),
            config,
            decisions: self.decisions.clone(),
            spills: self.spills.clone(),
        }
    }

    fn rows(config: &Config) -> Box<[OnceLock<Row>]> {
        (0..config.services.len() * config.regions.len() * VIA.len())
            .map(|_| OnceLock::new())
            .collect()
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

pub fn register_fleet(router: &Arc<Router>) -> Result<()> {
    let fleet = Fleet { router: Arc::downgrade(router), described: Gauges::new()? };
    router.base.registry.register(Box::new(fleet))
}

/// Reads the status at each scrape, so that a node that leaves the config leaves the metrics.
struct Fleet {
    router: Weak<Router>,
    described: Gauges,
}

impl Collector for Fleet {
    fn desc(&self) -> Vec<&Desc> {
        self.described.all().into_iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let (Some(router), Ok(gauges)) = (self.router.upgrade(), Gauges::new()) else {
            return Vec::new();
        };
        let status = router.steering.lock().status(Instant::now());
        gauges.set(&status);
        gauges.all().into_iter().flat_map(Collector::collect).collect()
    }
}

struct Gauges {
    edge_up: GaugeVec,
    edge_drained: GaugeVec,
    edge_load: GaugeVec,
    router_up: GaugeVec,
}

impl Gauges {
    fn new() -> Result<Self> {
        let of_edges = |name, help| GaugeVec::new(Opts::new(name, help), &["edge", "region"]);
        Ok(Self {
            edge_up: of_edges(
                "waypost_edge_up",
                "1 if the edge answers probes and is not leaving.",
            )?,
            edge_drained: of_edges(
                "waypost_edge_drained",
                "1 if the operator has drained the edge.",
            )?,
            edge_load: of_edges("waypost_edge_load_ratio", "An edge's load, where 1 is full.")?,
            router_up: GaugeVec::new(
                Opts::new("waypost_router_up", "1 if the router is up, as this one sees it."),
                &["router"],
            )?,
        })
    }

    fn all(&self) -> [&dyn Collector; 4] {
        [&self.edge_up, &self.edge_drained, &self.edge_load, &self.router_up]
    }

    fn set(&self, status: &Status) {
        for edge in &status.edges {
            let labels = [&edge.node.name, &edge.region];
            self.edge_up.with_label_values(&labels).set((edge.node.state == State::Up).into());
            self.edge_drained.with_label_values(&labels).set(edge.node.drained.into());
            edge.load
                .into_iter()
                .for_each(|load| self.edge_load.with_label_values(&labels).set(load));
        }
        for router in &status.routers {
            self.router_up
                .with_label_values(&[&router.name])
                .set((router.state == State::Up).into());
        }
    }
}
