//! Edges that fill from each other.

mod directories;
mod failures;
mod prefetch;
mod relay;
mod shield;
mod strangers;
mod transfers;
mod tree;

use futures_util::{StreamExt, stream};

use crate::support::{Cdn, Reply, Site, eventually};

/// So that a busy machine is not taken for a dead or a far peer.
const PATIENT: &str = "timeout = '30s'\nlookup_timeout = '5s'\nmax_delay = '30s'";
const UPSTREAM: &str = "waypost_upstream_requests_total";

/// The same tests run under Chord when this variable says so.
const DHT_VARIABLE: &str = "WAYPOST_TEST_DHT";

fn dht() -> String {
    std::env::var(DHT_VARIABLE).unwrap_or("kademlia".into())
}

fn of_dht(metric: &str) -> String {
    format!("waypost_{}_{metric}", dht())
}

#[tokio::test]
#[ignore = "runs all these tests again"]
async fn all_of_these_pass_under_chord() {
    let mut tests = std::process::Command::new(std::env::current_exe().unwrap());
    let report = crate::support::run(tests.arg("peers::").env(DHT_VARIABLE, "chord")).await.ok();
    assert!(report.contains("the_dht_alone_finds_what_another_region_holds ... ok"), "{report}");
}

/// Edges in the region that their name begins with, `eu` or `us`, and the service `s`.
fn fleet(site: &Site, edges: &[&str], peering: &str) -> Cdn {
    let mut cdn = Cdn::new();
    let dht = if peering.contains("kademlia = false") {
        String::new()
    } else {
        format!("dht = '{}'", dht())
    };
    cdn.tables(&format!("[peering]\n{dht}\n{peering}")).tables("[routing]\nttl = 0");
    cdn.region("eu", "").region("us", "").service("s", &site.url(), "");
    for edge in edges {
        cdn.edge(edge, &edge[..2], "");
    }
    cdn
}

/// Waits until a gauge of each of `edges` counts all the others.
async fn until_all_count_the_others(cdn: &Cdn, edges: &[&str], gauge: &str) {
    for edge in edges {
        let counts_all = async || metric(cdn, edge, gauge, &[]).await == edges.len() - 1;
        eventually(&format!("{gauge} of {edge} counts the others"), counts_all).await;
    }
}

async fn until_joined(cdn: &Cdn, edges: &[&str]) {
    for edge in edges {
        // Its own region's other edges. Kademlia also counts three contacts at most in the other.
        let abroad = edges.iter().filter(|other| other[..2] != edge[..2]).count();
        let peers = edges.len() - 1 - abroad + if dht() == "kademlia" { abroad.min(3) } else { 0 };
        eventually(&format!("{edge} has joined"), async || {
            metric(cdn, edge, &of_dht("peers"), &[]).await == peers
        })
        .await;
    }
}

/// Starts a fleet in which the DHT is on, and waits until it has formed.
async fn start(cdn: &mut Cdn, edges: &[&str]) {
    cdn.start(edges).await;
    until_joined(cdn, edges).await;
}

/// Waits until what `holder` has announced so far has reached its keepers.
async fn until_announced(cdn: &Cdn, holder: &str, deliveries: usize) {
    let name = &of_dht("announcements_total");
    let delivered = async || metric(cdn, holder, name, &[("result", "delivered")]).await;
    eventually("announcements arrive", async || delivered().await >= deliveries).await;
}

async fn metric(cdn: &Cdn, node: &str, name: &str, labels: &[(&str, &str)]) -> usize {
    cdn.metrics(node).await.sum(name, labels) as usize
}

async fn total(cdn: &Cdn, nodes: &[&str], name: &str, labels: &[(&str, &str)]) -> usize {
    let values = stream::iter(nodes).then(|node| metric(cdn, node, name, labels));
    values.collect::<Vec<_>>().await.into_iter().sum()
}

/// Fetches edition 1 of `path`, and checks every byte.
async fn fetch(cdn: &Cdn, edge: &str, path: &str) -> Reply {
    let reply = cdn.fetch(edge, "s", path).send().await;
    assert_eq!(reply.status, 200, "{path} from {edge}: {}", reply.text());
    assert!(reply.body == Site::body(path, 1), "{path} from {edge} has wrong bytes");
    reply
}

/// Fetches `/0`, `/1` and so on, spread over `edges`. Returns where each came from.
async fn fetch_many(cdn: &Cdn, edges: &[&str], count: usize) -> Vec<String> {
    let one = async |n: usize| source(&fetch(cdn, edges[n % edges.len()], &format!("/{n}")).await);
    stream::iter(0..count).map(one).buffered(8).collect().await
}

/// `memory`, `disk`, `peer` or `origin`, as the edge that was asked has it in `Cache-Status`.
fn source(reply: &Reply) -> String {
    let status = reply.header("cache-status");
    status.rsplit_once("detail=").map_or(&*status, |(_, detail)| detail).into()
}
