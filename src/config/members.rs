//! The nodes of a fleet: those that the file lists, and its pools' pods.

use std::collections::HashSet;

use super::nodes::is_reserved;
use super::{Config, Edge, FromText, Name, Node, Pod, Pool, Pools};

/// Of all pools together.
const MAX_PODS: usize = 10_000;

impl Config {
    /// With an edge for each pod that is ready, and whose name is free and fit for one.
    pub fn with_pools(mut self, pools: &Pools) -> Self {
        let mut taken: HashSet<_> = self.nodes().map(|node| node.name.clone()).collect();
        let pods = self.pools.iter().flat_map(|pool| {
            pools.get(&*pool.template.name).into_iter().flatten().map(move |pod| (pool, pod))
        });
        let edges = pods.filter(|(_, (_, pod))| pod.is_ready).filter_map(
            |(Pool { template, .. }, (name, Pod { addresses, .. }))| {
                let name = Name::from_text(name)
                    .filter(|name| !is_reserved(name) && taken.insert(name.clone()))?;
                let admin = (*addresses.first()?, template.admin.port()).into();
                Some(Edge {
                    node: Node {
                        name,
                        addresses: addresses.clone(),
                        listen: addresses.clone(),
                        admin,
                        ports: template.ports,
                    },
                    ..template.clone()
                })
            },
        );
        let edges: Vec<_> = edges.take(MAX_PODS).collect();
        self.edges.extend(edges);
        self
    }

    /// Those that run Waypost, the routers first.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.routers
            .iter()
            .map(|router| &router.node)
            .chain(self.edges.iter().filter(|edge| edge.is_waypost()).map(|edge| &edge.node))
    }
}
