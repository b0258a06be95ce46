//! Purges, from the command and the API to every edge's store.

mod absences;
mod in_flight;
mod leases;
mod routers;
mod targets;

use serde_json::{Value, json};

use crate::support::{Cdn, Mood, Relay, Reply, Site, eventually};

/// The router `ns`, the edges `e1` and `e2` in one region, and the service `s` with `keys`.
fn fleet(site: &Site, keys: &str) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables("[peering]\nstore_after = 1\nlookup_timeout = '1s'\ndigest_interval = '200ms'");
    cdn.tables("[routing]\nttl = 0").router("ns", "").region("r", "");
    cdn.edge("e1", "r", "").edge("e2", "r", "").service("s", &site.url(), keys);
    cdn
}

const EDGES: [&str; 2] = ["e1", "e2"];

async fn running(site: &Site) -> Cdn {
    let mut cdn = fleet(site, "");
    cdn.start_all().await;
    until_following(&cdn, &EDGES, "ns").await;
    cdn
}

/// Starts `node` with a config in which `router` is behind a relay.
async fn start_behind_relay(cdn: &mut Cdn, node: &str, router: &str) -> Relay {
    let through = cdn.network.host(fastrand::u8(200..250));
    let relay = Relay::start((through, Cdn::PEER).into(), cdn.address(router, Cdn::PEER)).await;
    let [direct, relayed] = [cdn.ip(router), through].map(|ip| format!("[\"{ip}\"]"));
    cdn.replace(&direct, &relayed).start(&[node]).await;
    cdn.replace(&relayed, &direct);
    until_following(cdn, &[node], router).await;
    relay
}

async fn until_following(cdn: &Cdn, nodes: &[&str], router: &str) {
    for node in nodes {
        let up =
            async || cdn.metrics(node).await.sum("waypost_purge_router_up", &[("router", router)]);
        eventually(&format!("{node} follows {router}"), async || up().await == 1.0).await;
    }
}

async fn until_applied(cdn: &Cdn, node: &str, purges: u32) {
    let applied = async || cdn.metrics(node).await.sum("waypost_purges_total", &[]);
    eventually(&format!("{node} catches up"), async || applied().await >= purges.into()).await;
}

/// Runs `waypost purge`, and returns the nodes that it did not reach.
async fn purge(cdn: &Cdn, arguments: &[&str]) -> Vec<String> {
    let output = cdn.command(&[&["purge", "--json"], arguments].concat()).await;
    let outcome: Value = serde_json::from_str(&output.stdout).expect(&output.stderr);
    let names = |list: &str| serde_json::from_value::<Vec<String>>(outcome[list].clone()).unwrap();
    let behind = [names("edges_behind"), names("routers_behind")].concat();
    assert_eq!(output.code, Some(if behind.is_empty() { 0 } else { 3 }), "{output:?}");
    behind
}

async fn purge_everywhere(cdn: &Cdn, arguments: &[&str]) {
    assert_eq!(purge(cdn, arguments).await, [""; 0]);
}

async fn post(cdn: &Cdn, router: &str, request: Value) -> Reply {
    let token = format!("Bearer {}", cdn.command(&["token"]).await.ok().trim());
    let post = cdn.admin(router, "/api/purge").method("POST").header("authorization", &token);
    post.header("content-type", "application/json").body(request.to_string()).send().await
}

/// The edition of `path` that `edge` serves.
async fn edition(cdn: &Cdn, edge: &str, path: &str) -> u32 {
    edition_of(&cdn.fetch(edge, "s", path).send().await, path)
}

#[track_caller]
fn edition_of(reply: &Reply, path: &str) -> u32 {
    assert_eq!(reply.status, 200, "{path}: {}", reply.text());
    let edition = reply.header("etag").trim_matches('"').parse().unwrap();
    assert!(reply.body == Site::body(path, edition), "{path} mixes editions");
    edition
}

/// The editions of `paths`, on which both edges must agree.
async fn editions<const N: usize>(cdn: &Cdn, paths: [&str; N]) -> [u32; N] {
    let mut editions = [0; N];
    for (found, path) in editions.iter_mut().zip(paths) {
        *found = edition(cdn, "e1", path).await;
        assert_eq!(edition(cdn, "e2", path).await, *found, "{path}");
    }
    editions
}

/// Gives both edges edition 1 of `paths`, and moves the origin on to edition 2.
async fn outdate<const N: usize>(cdn: &Cdn, site: &Site, paths: [&str; N]) {
    assert_eq!(editions(cdn, paths).await, [1; N]);
    site.publish(2);
}
