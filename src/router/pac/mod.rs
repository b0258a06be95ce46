//! The script by which browsers choose an edge of the forward proxy.

use std::net::{IpAddr, SocketAddr};

use serde_json::json;

use super::snapshot::Snapshot;
use crate::config::{ForwardProxy, Name};
use crate::placement::Algorithm;

pub const PATHS: [&str; 2] = ["/proxy.pac", "/wpad.dat"];
pub const CONTENT_TYPE: &str = "application/x-ns-proxy-autoconfig";

pub fn script(snapshot: &Snapshot, proxy: &ForwardProxy, client: IpAddr) -> String {
    let config = &snapshot.config;
    let edges =
        snapshot.table.offered_to(snapshot.locator.region(client), |id| config[id].is_waypost());
    let edges = edges.into_iter().map(|id| {
        let edge = &config[id];
        let address = SocketAddr::new(edge.address_for(client), edge.ports.proxy);
        json!({ "name": edge.name, "weight": edge.weight, "address": address })
    });
    let settings = json!({
        "edges": edges.collect::<Vec<_>>(),
        "service": Name::WEB,
        "isRing": config.routing.algorithm == Algorithm::Ring,
        "ports": proxy.destinations.ports,
        "reachesPrivate": !proxy.destinations.private.is_empty(),
    });
    format!("var PROXY = {settings};\n\n{}", include_str!("script.js"))
}
