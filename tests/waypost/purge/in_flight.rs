//! Purges that overtake a fill.

use std::cell::Cell;

use futures_util::future::join_all;
use http_body_util::BodyExt;

use super::*;

/// Purges while the origin sits on an answer about edition 1, then lets that answer through.
async fn overtake(cdn: &Cdn, site: &Site, edge: &str, path: &str, arguments: &[&str]) {
    site.publish(1);
    site.set(Mood::HoldsHeads);
    let asked = site.count(path);
    let later = async {
        eventually("the fill begins", async || site.count(path) > asked).await;
        site.publish(2);
        purge_everywhere(cdn, arguments).await;
        let release = async {
            cdn.metrics(edge).await;
            site.set(Mood::Prompt);
        };
        assert_eq!(tokio::join!(editions(cdn, [path]), release).0, [2], "{path} by {edge}");
    };
    tokio::join!(edition(cdn, edge, path), later);
    assert_eq!(editions(cdn, [path]).await, [2], "{path} by {edge}");
}

#[tokio::test]
async fn a_slow_fill_is_neither_joined_nor_stored() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    // Each edge is the home in one round, and the child in the other.
    for edge in EDGES {
        purge_everywhere(&cdn, &["--service", "s", "--all"]).await;
        overtake(&cdn, &site, edge, "/a", &["http://s.cdn.test/a"]).await;
        overtake(&cdn, &site, edge, "/tagged", &["--tag", "blue"]).await;
        overtake(&cdn, &site, edge, "/soft", &["--soft", "http://s.cdn.test/soft"]).await;
    }
}

#[tokio::test]
async fn a_slow_304_does_not_bring_a_copy_back() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    for edge in EDGES {
        site.publish(1);
        purge_everywhere(&cdn, &["http://s.cdn.test/a"]).await;
        editions(&cdn, ["/a"]).await;
        purge_everywhere(&cdn, &["--soft", "http://s.cdn.test/a"]).await;
        overtake(&cdn, &site, edge, "/a", &["http://s.cdn.test/a"]).await;
    }
}

#[tokio::test]
async fn a_download_under_way_ends_in_its_own_edition_and_leaves_nothing_behind() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    for edge in EDGES {
        site.publish(1);
        purge_everywhere(&cdn, &["http://s.cdn.test/large"]).await;
        site.set(Mood::HoldsBodies);
        let download = cdn.fetch(edge, "s", "/large").open().await.unwrap();
        site.publish(2);
        purge_everywhere(&cdn, &["http://s.cdn.test/large"]).await;
        let later = cdn.fetch(edge, "s", "/large").open().await.unwrap();
        site.set(Mood::Prompt);
        for (response, edition) in [(download, 1), (later, 2)] {
            let body = response.into_body().collect().await.unwrap().to_bytes();
            assert!(body == Site::body("/large", edition), "edition {edition} by {edge}");
        }
        assert_eq!(editions(&cdn, ["/large"]).await, [2]);
    }
}

#[tokio::test]
async fn no_request_that_begins_after_a_purge_returns_gets_an_older_edition() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, "");
    cdn.region("far", "").edge("e3", "far", "").edge("e4", "far", "").start_all().await;
    let edges = ["e1", "e2", "e3", "e4"];
    until_following(&cdn, &edges, "ns").await;
    let (purged_up_to, last) = (Cell::new(1), 30);
    let client = async |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        while purged_up_to.get() < last {
            let (edge, path) = (edges[random.usize(..4)], format!("/tagged/{}", random.u8(..3)));
            let at_least = purged_up_to.get();
            assert!(edition(&cdn, edge, &path).await >= at_least, "{path} by {edge}");
        }
    };
    let purges = async {
        for edition in 2..=last {
            site.publish(edition);
            let request = json!({ "tags": ["blue"], "soft": edition % 2 == 0 });
            assert_eq!(post(&cdn, "ns", request).await.json()["applied"], json!(edges));
            purged_up_to.set(edition);
        }
    };
    tokio::join!(join_all((0..8).map(client)), purges);
}
