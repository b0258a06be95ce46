//! An operator's whole story, with real clients.

use std::cell::Cell;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::future::join_all;

use crate::https::pebble::Pebble;
use crate::support::dns::Question;
use crate::support::{Cdn, Origin, Output, Resolver, ZONE, eventually, reply, run};

const NODES: [&str; 5] = ["e1", "e2", "e3", "ns1", "ns2"];

/// curl, finding every name through Unbound and trusting only the CA.
struct Visitor<'a> {
    resolver: &'a Resolver,
    root: std::path::PathBuf,
}

impl Visitor<'_> {
    /// Prints the body, the HTTP version and the last URL.
    async fn curl(&self, host: &str, path: &str) -> Output {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-sSfL", "--noproxy", "*", "--max-time", "50"]);
        curl.args(["-w", " %{http_version} %{url_effective}", "--cacert"]).arg(&self.root);
        for name in ["e1", "e2", "e3", host] {
            let addresses =
                self.resolver.ask(Question::a(&format!("{name}.web"))).await.addresses();
            assert!(!addresses.is_empty(), "{name} does not resolve");
            let addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
            curl.arg("--resolve").arg(format!(
                "{name}.web.{ZONE}:{}:{}",
                Cdn::HTTPS,
                addresses.join(",")
            ));
        }
        run(curl.arg(format!("https://{host}.web.{ZONE}:{}{path}", Cdn::HTTPS))).await
    }
}

#[tokio::test]
#[ignore = "needs unbound, pebble, curl and port 53"]
async fn delegate_certify_fetch_purge_drain_and_restart_every_node_under_load() {
    let release = Arc::new(AtomicU32::new(1));
    let current = release.clone();
    let origin = Origin::start(move |request| {
        let body = format!("{}@{}", request.uri(), current.load(Ordering::Relaxed));
        std::future::ready(reply(200, &[("cache-control", "max-age=3600")], body))
    })
    .await;
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\nttl = 2\nanswers = 1\nwarm_up = \"0s\"").region("eu", "").service(
        "web",
        &origin.url(),
        "",
    );
    cdn.router("ns1", Resolver::ROUTER_KEYS).router("ns2", Resolver::ROUTER_KEYS);
    cdn.edge("e1", "eu", "").edge("e2", "eu", "").edge("e3", "eu", "");

    let resolver = Resolver::start(&cdn).await;
    let pebble = Pebble::start(&mut cdn, resolver.address).await;
    let visitor = Visitor { resolver: &resolver, root: cdn.write("root.pem", &pebble.root) };
    cdn.start(&["e1", "e2", "e3", "ns2", "ns1"]).await;
    for node in NODES {
        let expiry = async || {
            cdn.metrics(node).await.sum("waypost_certificate_expiry_timestamp_seconds", &[])
        };
        eventually(&format!("{node} has the certificate"), async || expiry().await > 0.0).await;
    }
    all_well(&cdn).await;

    let first = visitor.curl("go", "/app.js").await.ok();
    let home = first.strip_prefix("/app.js@1 2 https://").expect(&first)[..2].to_string();
    release.store(2, Ordering::Relaxed);
    assert_eq!(visitor.curl("go", "/app.js").await.ok(), first);
    cdn.command(&["purge", "https://web.cdn.test/app.js"]).await.ok();
    assert!(visitor.curl("go", "/app.js").await.ok().starts_with("/app.js@2 "));

    cdn.command(&["drain", &home]).await.ok();
    let elsewhere = visitor.curl("go", "/app.js").await.ok();
    assert!(elsewhere.starts_with("/app.js@2 ") && !elsewhere.contains(&home), "{elsewhere}");
    cdn.command(&["undrain", &home]).await.ok();

    let (visits, done) = (Cell::new(0), Cell::new(false));
    let load = ["go", "go", "a1", "a2"].map(async |host| {
        while !done.get() {
            let path = format!("/{}", visits.replace(visits.get() + 1) % 200);
            assert!(visitor.curl(host, &path).await.ok().starts_with(&format!("{path}@2 2 ")));
        }
    });
    let restart = async {
        for node in NODES {
            let before = visits.get();
            cdn.stop(node).await;
            cdn.start(&[node]).await;
            all_well(&cdn).await;
            eventually("clients keep coming", async || visits.get() > before + 20).await;
        }
        done.set(true);
    };
    tokio::join!(join_all(load), restart);
    println!("{} visits during the restarts", visits.get());
    assert_eq!(cdn.log("ns1").matches("using a new certificate").count(), 1);
}

async fn all_well(cdn: &Cdn) {
    for router in ["ns1", "ns2"] {
        let status = async || cdn.command(&["status", "--router", router]).await.code == Some(0);
        eventually(&format!("{router} finds every node up"), status).await;
    }
}
