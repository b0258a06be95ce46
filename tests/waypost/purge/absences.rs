//! Edges that were down, frozen or cut off when a purge came.

use super::*;
use crate::support::Signal;

const URL: &str = "http://s.cdn.test/a";

#[tokio::test]
async fn an_edge_that_was_down_is_named_and_catches_up_before_it_serves() {
    let site = Site::start().await;
    let mut cdn = running(&site).await;
    outdate(&cdn, &site, ["/a", "/b"]).await;
    cdn.stop("e2").await;
    let output = cdn.command(&["purge", URL]).await;
    assert!(output.code == Some(3) && output.stdout.contains("not reached: e2"), "{output:?}");
    // The router's log is all that is left of the purge.
    cdn.kill("ns");
    cdn.kill("e1");
    cdn.start(&["ns"]).await;
    cdn.start(&["e2"]).await;
    assert_eq!(edition(&cdn, "e2", "/a").await, 2);
    until_following(&cdn, &["e2"], "ns").await;
    assert_eq!(edition(&cdn, "e2", "/b").await, 1);
}

#[tokio::test]
async fn an_applied_purge_outlives_kill_9_of_every_node() {
    let site = Site::start().await;
    let mut cdn = running(&site).await;
    outdate(&cdn, &site, ["/a", "/b"]).await;
    // A clean stop puts the copies on the disk for certain.
    for edge in EDGES {
        cdn.stop(edge).await;
    }
    cdn.start_all().await;
    until_following(&cdn, &EDGES, "ns").await;
    purge_everywhere(&cdn, &[URL]).await;
    ["ns", "e1", "e2"].iter().for_each(|node| cdn.kill(node));
    cdn.start_all().await;
    until_following(&cdn, &EDGES, "ns").await;
    assert_eq!(editions(&cdn, ["/a", "/b"]).await, [2, 1]);
}

#[tokio::test]
async fn an_edge_that_starts_without_a_router_asks_the_origin_about_its_copies() {
    let site = Site::start().await;
    let mut cdn = running(&site).await;
    outdate(&cdn, &site, ["/a"]).await;
    cdn.stop("e2").await;
    assert_eq!(purge(&cdn, &[URL]).await, ["e2"]);
    cdn.kill("ns");
    cdn.start(&["e2"]).await;
    site.set(Mood::Failing);
    assert_eq!(cdn.fetch("e2", "s", "/a").send().await.status, 503);
    site.set(Mood::Prompt);
    assert_eq!(editions(&cdn, ["/a"]).await, [2]);
}

#[tokio::test]
async fn a_frozen_edge_applies_the_purge_before_the_requests_that_waited_for_it() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    outdate(&cdn, &site, ["/a"]).await;
    cdn.signal("e2", Signal::SIGSTOP);
    assert_eq!(purge(&cdn, &[URL]).await, ["e2"]);
    let thaw = async {
        // A round trip of the test's own, by which time the request is in the edge's socket.
        cdn.metrics("ns").await;
        cdn.signal("e2", Signal::SIGCONT);
    };
    assert_eq!(tokio::join!(edition(&cdn, "e2", "/a"), thaw).0, 2);
}

#[tokio::test]
async fn a_cut_off_edge_serves_on_but_hands_no_purged_copy_to_a_peer() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, "");
    cdn.start(&["ns", "e1"]).await;
    let link = start_behind_relay(&mut cdn, "e2", "ns").await;
    // Enough for e2 to be the parent of some, and a holder of the rest.
    let paths = ["/1", "/2", "/3", "/4", "/5", "/6", "/7", "/8"];
    outdate(&cdn, &site, paths).await;
    link.cut();
    assert_eq!(purge(&cdn, &["--service", "s", "--all"]).await, ["e2"]);
    for path in paths {
        assert_eq!(edition(&cdn, "e1", path).await, 2, "{path}");
        assert_eq!(edition(&cdn, "e2", path).await, 1, "{path}");
    }
    let refused = [("outcome", "refused")];
    assert!(cdn.metrics("e1").await.sum("waypost_upstream_requests_total", &refused) > 0.0);

    link.mend();
    until_applied(&cdn, "e2", 1).await;
    assert_eq!(editions(&cdn, paths).await, [2; 8]);
}

#[tokio::test]
#[ignore = "writes 40 MiB of purges"]
async fn the_log_stays_bounded_and_only_an_edge_that_fell_off_its_end_loses_its_copies() {
    let site = Site::start().await;
    let mut cdn = running(&site).await;
    outdate(&cdn, &site, ["/a", "/b"]).await;
    cdn.stop("e2").await;
    purge(&cdn, &[URL]).await;
    for round in 0..40 {
        let tags: Vec<_> = (0..1000).map(|n| format!("{round}-{n:0900}")).collect();
        assert_eq!(post(&cdn, "ns", json!({ "tags": tags })).await.status, 200);
    }
    let file = std::fs::metadata(cdn.path("state/ns/purges-v1.redb")).unwrap();
    assert!(file.len() < 80 << 20, "{}", file.len());
    until_applied(&cdn, "e1", 40_001).await;
    assert_eq!((edition(&cdn, "e1", "/a").await, edition(&cdn, "e1", "/b").await), (2, 1));

    cdn.kill("e1");
    cdn.start(&["e2"]).await;
    assert_eq!(edition(&cdn, "e2", "/a").await, 2);
    until_following(&cdn, &["e2"], "ns").await;
    assert_eq!(cdn.metrics("e2").await.sum("waypost_purge_gaps_total", &[]), 1.0);
    assert_eq!(edition(&cdn, "e2", "/b").await, 2);
}
