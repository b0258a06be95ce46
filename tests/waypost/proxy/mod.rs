//! The forward proxy, and caches of other makes.

mod clients;
mod datagrams;
mod script;
mod squid;
mod web;

use crate::support::{Cdn, Fetch, Origin, Reply};

/// A router, and edges that are the proxy to `origin` for all of loopback.
fn fleet(origin: &Origin, edges: &[&str]) -> Cdn {
    let mut cdn = Cdn::new();
    let port = origin.address.port();
    cdn.tables("[routing]\nttl = 0\nwarm_up = 0\n[peering]\ntimeout = '30s'\nlookup_timeout = '5s'\ndigest_interval = '200ms'");
    cdn.tables(&format!("[forward_proxy]\nclients = ['127.0.0.0/8']\nprivate_destinations = ['127.0.0.1']\nports = [{port}]"));
    cdn.region("eu", "").router("ns1", "");
    for edge in edges {
        cdn.edge(edge, "eu", "");
    }
    cdn
}

fn through(cdn: &Cdn, edge: &str, url: &str) -> Fetch {
    Fetch::new(cdn.address(edge, Cdn::PROXY), url)
}

fn source(reply: &Reply) -> String {
    reply.header("cache-status").rsplit("detail=").next().unwrap().into()
}
