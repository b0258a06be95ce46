//! The router's view of the fleet, as metrics.

use std::sync::{Arc, Weak};
use std::time::Instant;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, Opts, Result};

use super::health::State;
use super::shared::Router;
use super::status::Status;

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
    origin_down: GaugeVec,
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
            origin_down: GaugeVec::new(
                Opts::new(
                    "waypost_edge_origin_down",
                    "1 for each service whose origin the edge cannot reach; with none, one 0.",
                ),
                &["edge", "region", "service"],
            )?,
            router_up: GaugeVec::new(
                Opts::new("waypost_router_up", "1 if the router is up, as this one sees it."),
                &["router"],
            )?,
        })
    }

    fn all(&self) -> [&dyn Collector; 5] {
        [&self.edge_up, &self.edge_drained, &self.edge_load, &self.origin_down, &self.router_up]
    }

    fn set(&self, status: &Status) {
        for edge in &status.edges {
            let labels = [&edge.node.name, &edge.region];
            self.edge_up.with_label_values(&labels).set((edge.node.state == State::Up).into());
            self.edge_drained.with_label_values(&labels).set(edge.node.drained.into());
            edge.load
                .into_iter()
                .for_each(|load| self.edge_load.with_label_values(&labels).set(load));
            // A series for every edge and service would be millions in a large fleet.
            let origin_down = |service: &str| {
                self.origin_down.with_label_values(&[&edge.node.name, &edge.region, service])
            };
            edge.origins_down.iter().for_each(|service| origin_down(service).set(1.0));
            if edge.origins_down.is_empty() {
                origin_down("").set(0.0);
            }
        }
        for router in &status.routers {
            self.router_up
                .with_label_values(&[&router.name])
                .set((router.state == State::Up).into());
        }
    }
}
