//! The PAC file, in Chromium.

use serde_json::json;
use waypost::placement::{Algorithm, KeyId, Placement};

use super::*;
use crate::software::with_own_hosts;
use crate::support::{Browser, eventually, reply};

async fn script_with(cdn: &Cdn, edges: usize) -> String {
    let script =
        async || Fetch::new(cdn.address("ns1", Cdn::HTTP), "/proxy.pac").send().await.text();
    eventually("the router offers them", async || {
        script().await.matches("\"weight\"").count() == edges
    })
    .await;
    script().await
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn it_ranks_the_edges_that_are_up_as_placement_does() {
    let (origin, mut browser) = (Origin::echo().await, Browser::start(&[], &[]).await);
    let edges = [("e1", 1), ("e2", 3), ("e3", 1), ("e4", 2)];
    for (name, algorithm) in [("rendezvous", Algorithm::Rendezvous), ("ring", Algorithm::Ring)] {
        let mut cdn = fleet(&origin, &[]);
        for (edge, weight) in edges {
            cdn.edge(edge, "eu", &format!("weight = {weight}"));
        }
        cdn.edge("dead", "eu", "").region("us", "").edge("far", "us", "");
        cdn.replace("[routing]", &format!("[routing]\nalgorithm = '{name}'"))
            .start(&["ns1", "e1", "e2", "e3", "e4", "far"])
            .await;
        browser.eval(&(script_with(&cdn, 4).await + "points = null")).await;

        let (placement, port) = (Placement::new(algorithm, edges).unwrap(), origin.address.port());
        let keys: Vec<_> =
            (0..1000).map(|n| format!("/h{n}.test:{port}/{}?{n}", "a".repeat(n % 150))).collect();
        let choices = keys.iter().map(|key| {
            let order = placement.order(KeyId::from_parts(["_proxy", key])).take(3);
            order
                .map(|at| format!("PROXY {}", cdn.address(edges[at].0, Cdn::PROXY)))
                .collect::<Vec<_>>()
                .join("; ")
        });
        assert!(
            browser
                .eval(&format!("{}.map(key => FindProxyForURL('http:/' + key))", json!(keys)))
                .await
                == json!(choices.collect::<Vec<_>>()),
            "{name}"
        );
        let direct = browser
            .eval(&format!("['http://a.test:81/', 'http://intranet:{port}/'].map(FindProxyForURL)"))
            .await;
        assert_eq!(direct, json!(["DIRECT", "DIRECT"]));
    }
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn chromium_asks_each_urls_home_and_goes_on_when_one_dies() {
    let origin = Origin::start(async |request| {
        let scripts: String =
            (0..30).map(|n| format!("<script src='{}/{n}.js'></script>", request.uri())).collect();
        match request.uri().path().ends_with(".js") {
            true => reply(
                200,
                &[("cache-control", "max-age=600")],
                "window.loaded = (window.loaded || 0) + 1",
            ),
            false => reply(
                200,
                &[("content-type", "text/html")],
                format!("<link rel=icon href=data:,>{scripts}"),
            ),
        }
    })
    .await;
    let edges = ["e1", "e2", "e3"];
    let mut cdn = fleet(&origin, &edges);
    // Chromium never takes a loopback address to a PAC file, so the site goes by a name that only the edges know.
    cdn.write("hosts", "127.0.0.1 site.test\n");
    cdn.write("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n");
    cdn.start(&["ns1"]).await;
    for edge in edges {
        let mut confined = with_own_hosts(&cdn, env!("CARGO_BIN_EXE_waypost"));
        confined.args(["edge", "--name", edge, "-c", "cdn.toml"]);
        cdn.spawn(edge, |command| *command = confined);
    }
    script_with(&cdn, 3).await;
    let mut browser = Browser::start(
        &[],
        &[format!("--proxy-pac-url=http://{}/proxy.pac", cdn.address("ns1", Cdn::HTTP))],
    )
    .await;
    let site = format!("http://site.test:{}", origin.address.port());
    browser.load(&format!("{site}/one")).await;
    assert_eq!(browser.eval("window.loaded").await, 30);
    for edge in edges {
        let metrics = cdn.metrics(edge).await;
        assert!(metrics.sum("waypost_cache_requests_total", &[("result", "origin")]) > 0.0);
        assert_eq!(
            metrics.sum("waypost_upstream_requests_total", &[("upstream", "parent")]),
            0.0,
            "{edge} was not the home"
        );
    }
    cdn.kill("e2");
    browser.load(&format!("{site}/two")).await;
    assert_eq!(browser.eval("window.loaded").await, 30);
}
