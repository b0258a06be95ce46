//! `peering.relay`, on a tree that is a chain.

use crate::cache::rig::source;
use crate::support::{Cdn, Site};

/// With the edges in the order of `path`, its home first.
async fn chain(site: &Site, relay: &str, path: &str) -> (Cdn, Vec<&'static str>) {
    let (mut cdn, mut edges) = (Cdn::new(), vec!["e1", "e2", "e3", "e4", "e5"]);
    edges.iter().for_each(|edge| _ = cdn.edge(edge, "eu", ""));
    cdn.tables(&format!(
        "[peering]\ndegree = 1\ntimeout = '30s'\nmax_delay = '30s'\nrelay = '{relay}'"
    ));
    cdn.region("eu", "").service("s", &site.url(), "").start_all().await;
    let explained = cdn.command(&["explain", &format!("http://go.s.cdn.test{path}")]).await.ok();
    edges.sort_by_key(|edge| explained.find(&format!(" {edge} ")).unwrap());
    (cdn, edges)
}

#[tokio::test]
async fn a_relay_keeps_the_data_or_a_pointer_as_its_method_says() {
    for (relay, path, expected) in [
        ("data", "/a", "parent"),
        ("path", "/a", "pointer"),
        ("hybrid", "/a", "memory"),
        ("hybrid", "/large", "pointer"),
    ] {
        let site = Site::start().await;
        let (cdn, edges) = chain(&site, relay, path).await;
        cdn.fetch(edges[4], "s", path).send().await;
        let reply = cdn.fetch(edges[2], "s", path).send().await;
        assert!(reply.body == Site::body(path, 1) && site.count(path) == 1);
        let pointed = cdn.metrics(edges[2]).await.sum(
            "waypost_upstream_requests_total",
            &[("upstream", "pointer"), ("outcome", "answered")],
        );
        assert_eq!(
            if pointed > 0.0 { "pointer".into() } else { source(&reply).replace("peer", "parent") },
            expected,
            "{relay} {path}"
        );
    }
}

#[tokio::test]
async fn a_pointer_to_a_dead_edge_gives_way_to_the_parent() {
    let site = Site::start().await;
    let (mut cdn, edges) = chain(&site, "path", "/a").await;
    cdn.fetch(edges[4], "s", "/a").send().await;
    cdn.kill(edges[4]);
    assert_eq!(
        (cdn.fetch(edges[2], "s", "/a").send().await.body, site.count("/a")),
        (Site::body("/a", 1), 1)
    );
}
