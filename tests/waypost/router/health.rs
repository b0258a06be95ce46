use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use super::{ALWAYS_UP, NO_ORIGIN, edges_offered};
use crate::support::{Cdn, Origin, Signal, eventually, reply};

fn two_edges() -> Cdn {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").region("eu", "").service("web", NO_ORIGIN, "");
    cdn.edge("e1", "eu", "").edge("e2", "eu", "");
    cdn
}

async fn offers(cdn: &Cdn, edges: &[&str]) {
    eventually(&format!("only {edges:?} are offered"), async || {
        edges_offered(cdn, "ns1").await == edges
    })
    .await;
}

#[tokio::test]
async fn a_killed_or_frozen_edge_leaves_the_answers_and_comes_back() {
    let mut cdn = two_edges();
    cdn.start_all().await;
    offers(&cdn, &["e1", "e2"]).await;

    cdn.kill("e1");
    offers(&cdn, &["e2"]).await;
    assert_eq!(cdn.metrics("ns1").await.sum("waypost_edge_up", &[]), 1.0);
    assert!(cdn.log("ns1").contains("Connection refused"), "the log gives the cause");
    cdn.start(&["e1"]).await;
    offers(&cdn, &["e1", "e2"]).await;

    cdn.process("e2").signal(Signal::SIGSTOP);
    offers(&cdn, &["e1"]).await;
    cdn.process("e2").signal(Signal::SIGCONT);
    offers(&cdn, &["e1", "e2"]).await;
}

#[tokio::test]
async fn when_every_edge_seems_down_all_are_offered() {
    let mut cdn = two_edges();
    cdn.start(&["ns1"]).await;
    assert!(!edges_offered(&cdn, "ns1").await.is_empty(), "edges are up until shown down");
    eventually("both are down", async || {
        cdn.metrics("ns1").await.sum("waypost_edge_up", &[]) == 0.0
    })
    .await;
    offers(&cdn, &["e1", "e2"]).await;
}

#[tokio::test]
async fn a_foreign_cache_is_judged_by_its_probe() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").region("eu", "").service("web", NO_ORIGIN, "");
    cdn.edge("mirror", "eu", ALWAYS_UP).edge("nginx", "eu", "probe = \"/ping\"");
    let status = Arc::new(AtomicU16::new(200));
    let answer = status.clone();
    let answer = move |_| std::future::ready(reply(answer.load(Ordering::Relaxed), &[], ""));
    let cache = Origin::start_at(cdn.address("nginx", Cdn::HTTP), answer).await;
    cdn.start(&["ns1"]).await;
    eventually("it is probed", async || cache.count("/ping") > 1).await;
    offers(&cdn, &["mirror", "nginx"]).await;

    status.store(503, Ordering::Relaxed);
    offers(&cdn, &["mirror"]).await;
    status.store(200, Ordering::Relaxed);
    offers(&cdn, &["mirror", "nginx"]).await;
}

#[tokio::test]
async fn an_edge_with_another_secret_is_down_and_the_log_says_why() {
    let mut cdn = two_edges();
    cdn.spawn("e1", |command| _ = command.env("WAYPOST_SECRET", "x".repeat(32)));
    cdn.ready("e1").await;
    cdn.start_all().await;
    offers(&cdn, &["e2"]).await;
    assert!(cdn.log("ns1").contains("give every node the same secret"));
}

#[tokio::test]
async fn a_reload_adds_and_removes_edges_and_a_bad_one_changes_nothing() {
    let mut cdn = two_edges();
    cdn.start_all().await;
    cdn.edge("e3", "eu", ALWAYS_UP).replace("name = \"e1\"", "name = \"e4\"\nprobe = \"none\"");
    assert!(cdn.reload("ns1").await);
    offers(&cdn, &["e2", "e3", "e4"]).await;
    assert!(!cdn.metrics("ns1").await.0.contains("waypost_edge_up{edge=\"e1\""));

    cdn.edge("e5", "nowhere", "");
    assert!(!cdn.reload("ns1").await);
    assert_eq!(cdn.metrics("ns1").await.sum("waypost_config_last_reload_successful", &[]), 0.0);
    offers(&cdn, &["e2", "e3", "e4"]).await;
}
