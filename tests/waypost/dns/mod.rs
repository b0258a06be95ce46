//! The name server, as resolvers meet it.

mod delegation;
mod encrypted;
mod files;
mod hostnames;
mod protocol;
mod reload;
mod signing;
mod steering;
mod tiers;
mod transport;
mod xdp;
mod zones;

use std::net::{IpAddr, SocketAddr};

use crate::support::dns::*;
use crate::support::*;

/// No test here fetches from it.
const ORIGIN: &str = "http://127.0.0.1:9";
/// For edges that are only addresses in answers.
const ALWAYS_UP: &str = "probe = \"none\"";

/// The router `ns1` and the service `static`. Region `eu`, the default, has the edges `eu1` to
/// `eu3`, and `us` has `us1` and `us2`. Only `us2` has an IPv6 address.
fn fleet() -> Cdn {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").service("static", ORIGIN, "");
    cdn.region("eu", r#"networks = ["10.0.0.0/16"]"#);
    cdn.region("us", r#"networks = ["10.0.5.0/24", "2001:db8::/32"]"#);
    for (edge, region) in [("eu1", "eu"), ("eu2", "eu"), ("eu3", "eu"), ("us1", "us")] {
        cdn.edge(edge, region, ALWAYS_UP);
    }
    let addresses = format!("addresses = [\"{}\", \"::1\"]", cdn.network.host(6));
    cdn.edge("us2", "us", &format!("{ALWAYS_UP}\n{addresses}"));
    cdn
}

fn write_zone(cdn: &Cdn, records: &str) {
    let head = "$TTL 1h\n@ SOA ns1 hostmaster 1 2h 15m 2w 5m\n@ NS ns1";
    cdn.write("zone", format!("{head}\nns1 A {}\n{records}\n", cdn.ip("ns1")));
}

/// The fleet, with a zone file that has `records` from its line 5.
fn fleet_with_zone(records: &str) -> Cdn {
    let mut cdn = fleet();
    cdn.top("zone_file = \"zone\"");
    write_zone(&cdn, records);
    cdn
}

/// Starts `ns1` alone, and gives its DNS address.
async fn start(cdn: &mut Cdn) -> SocketAddr {
    cdn.start(&["ns1"]).await;
    cdn.address("ns1", Cdn::DNS)
}

/// The names of the edges in an answer, sorted.
fn edges(cdn: &Cdn, answer: &Answer) -> Vec<&'static str> {
    let all = ["eu1", "eu2", "eu3", "us1", "us2"].into_iter();
    let found: Vec<_> =
        all.filter(|edge| answer.addresses().contains(&cdn.ip(edge).into())).collect();
    assert_eq!(found.len(), answer.addresses().len(), "{answer:?}");
    found
}

/// The one region that all of an answer's edges are in.
fn region(cdn: &Cdn, answer: &Answer) -> &'static str {
    let edges = edges(cdn, answer);
    assert!(edges.iter().all(|edge| edge[..2] == edges[0][..2]), "{edges:?}");
    &edges[0][..2]
}
