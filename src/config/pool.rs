//! `[[pool]]`: edges that come and go.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};

use super::names::Roster;
use super::nodes::EDGE_ADMIN_PORT;
use super::{Edge, Fault, Name, Node, Ports, Table};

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
