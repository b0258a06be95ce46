//! A home finds holders anywhere in the fleet.

use super::*;

const EDGES: [&str; 6] = ["eu1", "eu2", "eu3", "us1", "us2", "us3"];
const OBJECTS: usize = 300;
const DIGESTS_ALONE: &str = "timeout = '30s'\nkademlia = false\ndigest_interval = '200ms'";

/// Waits until `asker`'s copy of `holder`'s digest lists all that `holder` has stored so far.
async fn until_digest_is_current(cdn: &Cdn, site: &Site, holder: &str, asker: &str) {
    // Each attempt needs a new object, which the tree must take to just these two edges.
    let to_parents = || metric(cdn, asker, UPSTREAM, &[("upstream", "parent")]);
    let is_current = async || {
        let path = format!("/marker/{}", fastrand::u64(..));
        let (relayed, fetched) = (to_parents().await, digest_bytes(cdn, asker).await);
        if source(&fetch(cdn, holder, &path).await) != "origin" {
            return false;
        }
        eventually("a digest changes", async || digest_bytes(cdn, asker).await > fetched).await;
        fetch(cdn, asker, &path).await;
        site.count(&path) == 1 && to_parents().await == relayed
    };
    eventually(&format!("{asker} has {holder}'s digest"), is_current).await;
}

async fn digest_bytes(cdn: &Cdn, edge: &str) -> usize {
    metric(cdn, edge, "waypost_digest_fetched_bytes_total", &[]).await
}

fn origin_fetches(site: &Site) -> usize {
    site.asked().iter().filter(|head| !head.uri.path().starts_with("/marker")).count()
}

#[tokio::test]
async fn the_dht_alone_finds_what_another_region_holds() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EDGES, &format!("{PATIENT}\ndigests = false"));
    start(&mut cdn, &EDGES).await;
    fetch_many(&cdn, &EDGES[..3], OBJECTS).await;
    let records = async || total(&cdn, &EDGES[3..], &of_dht("records"), &[]).await;
    eventually("all is announced", async || records().await >= 3 * OBJECTS).await;

    let sources = fetch_many(&cdn, &EDGES[3..], OBJECTS).await;
    assert_eq!(sources, ["peer"; OBJECTS]);
    assert_eq!(origin_fetches(&site), OBJECTS);
}

#[tokio::test]
async fn digests_alone_find_what_another_region_holds() {
    let site = Site::start().await;
    let edges = &EDGES[1..5];
    let mut cdn = fleet(&site, edges, DIGESTS_ALONE);
    cdn.start_all().await;
    fetch_many(&cdn, &edges[..2], OBJECTS).await;
    for (holder, asker) in [(0, 2), (0, 3), (1, 2), (1, 3)] {
        until_digest_is_current(&cdn, &site, edges[holder], edges[asker]).await;
    }

    let sources = fetch_many(&cdn, &edges[2..], OBJECTS).await;
    assert_eq!(sources, ["peer"; OBJECTS]);
    assert_eq!(origin_fetches(&site), OBJECTS);
}

#[tokio::test]
async fn a_digest_covers_the_disk_after_a_restart() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &["eu1", "us1"], DIGESTS_ALONE);
    cdn.start(&["eu1"]).await;
    fetch_many(&cdn, &["eu1"], 50).await;
    cdn.stop("eu1").await;
    cdn.start_all().await;
    until_all_count_the_others(&cdn, &["eu1", "us1"], "waypost_digests").await;
    assert_eq!(fetch_many(&cdn, &["us1"], 50).await, ["peer"; 50]);
}

#[tokio::test]
async fn a_new_edge_takes_its_keys_from_the_warm_fleet() {
    let site = Site::start().await;
    let edges = ["eu1", "eu2", "eu3", "eu4"];
    let mut cdn = fleet(&site, &edges[..3], PATIENT);
    start(&mut cdn, &edges[..3]).await;
    fetch_many(&cdn, &edges[..3], 2 * OBJECTS).await;

    cdn.edge("eu4", "eu", "").reload_all().await;
    cdn.start_all().await;
    until_joined(&cdn, &edges).await;
    fetch_many(&cdn, &edges, 2 * OBJECTS).await;
    let from_holders = [("upstream", "holder"), ("outcome", "answered")];
    let moved = metric(&cdn, "eu4", UPSTREAM, &from_holders).await;
    assert!(moved > OBJECTS / 4, "{moved}");
    assert_eq!(origin_fetches(&site), 2 * OBJECTS);
}

#[tokio::test]
async fn a_holder_that_lost_its_copy_is_a_false_hit_and_asks_no_origin() {
    for (directory, peering) in [("digest", "kademlia = false"), (&*dht(), "digests = false")] {
        let site = Site::start().await;
        let peering = format!("{PATIENT}\n{peering}\ndigest_interval = '1h'");
        let mut cdn = fleet(&site, &["eu1", "us1"], &peering);
        if directory == "digest" {
            cdn.start(&["eu1"]).await;
            fetch(&cdn, "eu1", "/a").await;
            cdn.start_all().await;
            until_all_count_the_others(&cdn, &["eu1", "us1"], "waypost_digests").await;
        } else {
            start(&mut cdn, &["eu1", "us1"]).await;
            fetch(&cdn, "eu1", "/a").await;
            until_announced(&cdn, "eu1", 1).await;
        }

        cdn.fetch("eu1", "s", "/a").method("PUT").send().await;
        assert_eq!(source(&fetch(&cdn, "us1", "/a").await), "origin");
        let false_hits = "waypost_directory_false_hits_total";
        assert_eq!(metric(&cdn, "us1", false_hits, &[("directory", directory)]).await, 1);
        assert_eq!(site.asked().iter().filter(|head| head.method == "GET").count(), 2);
    }
}

#[tokio::test]
async fn with_both_directories_off_regions_do_not_share() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &["eu1", "us1"], "kademlia = false\ndigests = false");
    cdn.start_all().await;
    for edge in ["eu1", "us1"] {
        assert_eq!(fetch_many(&cdn, &[edge], 5).await, ["origin"; 5]);
        assert!(std::net::TcpStream::connect(cdn.address(edge, Cdn::DHT)).is_err());
    }
}
