//! `[[pool]]`: edges that come and go.

use std::collections::{BTreeMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};

use super::names::Roster;
use super::nodes::{EDGE_ADMIN_PORT, is_reserved};
use super::{Config, Edge, Fault, FromText, Name, Node, Ports, Table};

/// Of all pools together.
const MAX_PODS: usize = 10_000;

#[derive(Debug, Clone)]
#[cfg_attr(
    not(feature = "kubernetes"),
    allow(dead_code, reason = "only that feature finds the pods")
)]
pub struct Pool {
    pub namespace: Name,
    pub service: Name,
    /// It has the pool's name, and no address.
    pub template: Edge,
}

/// By the pool's name, and then by the pod's.
pub type Pools = BTreeMap<String, BTreeMap<String, Pod>>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pod {
    pub addresses: Vec<IpAddr>,
    pub is_ready: bool,
}

impl Pool {
    pub(super) fn read_all(
        top: &mut Table,
        ports: Ports,
        regions: &Roster,
    ) -> Result<Vec<Self>, Fault> {
        let mut names = Roster::default();
        top.tables("pool", |table| {
            let (name, ports) = (
                names.add(table.required("name")?)?,
                table.table("ports", |table| Ports::read(table, ports))?,
            );
            let admin = (
                Ipv4Addr::UNSPECIFIED,
                table.within("admin_port", 1..=u16::MAX)?.unwrap_or(EDGE_ADMIN_PORT),
            )
                .into();
            let (namespace, service) = table.table("kubernetes", |table| {
                Ok((table.required("namespace")?, table.required("service")?))
            })?;
            Ok(Self {
                namespace,
                service,
                template: Edge::read_rest(
                    table,
                    Node { name, addresses: Vec::new(), listen: Vec::new(), admin, ports },
                    regions,
                )?,
            })
        })
    }
}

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
