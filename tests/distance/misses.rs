//! Where a miss goes, and how many round trips it takes.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::lab::{Fleet, Network, Object, Size};
use crate::support::eventually;

/// A miss that waited for a far lookup then takes a whole round trip longer.
const PATIENT_LOOKUPS: &str = "[peering]\nlookup_timeout = '5s'";

/// The regions eu and us, 300 ms apart, and the service `web` in us. The router is next to both,
/// so that its view of health plays no part.
async fn two_regions(tables: &str, service_keys: &str) -> Fleet {
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "hub"], &[("eu", "us", 300)]));
    fleet.tables(tables).router("ns1", "hub");
    fleet.region("eu", &["eu1", "eu2"]).region("us", &["us1", "us2"]);
    fleet.service("web", "us", service_keys).await;
    fleet.start().await;
    fleet
}

async fn objects(fleet: &Fleet, count: usize, home: &str) -> Vec<Object> {
    join_all((0..count).map(|_| fleet.object("web", Size::Small, home))).await
}

/// The round trips between the regions that came back during a download.
async fn crossings(fleet: &Fleet, edge: &str, object: &Object) -> usize {
    fleet.network.round_trips_during("eu", "us", fleet.get(edge, object)).await
}

async fn misses_in_turn(fleet: &Fleet, edge: &str) -> Vec<usize> {
    let mut counts = Vec::new();
    for object in objects(fleet, 9, edge).await {
        counts.push(crossings(fleet, edge, &object).await);
    }
    counts
}

/// A busy machine may hold up a few.
#[track_caller]
fn assert_most_under(limit: usize, counts: &[usize], what: &str) {
    let under = counts.iter().filter(|&&count| count < limit).count();
    assert!(3 * under >= 2 * counts.len(), "{what} took {counts:?} round trips, not under {limit}");
}

async fn lookups_timed_out(fleet: &Fleet, edge: &str) -> usize {
    let labels = [("result", "timed_out")];
    fleet.metrics(edge).await.sum("waypost_kademlia_lookups_total", &labels) as usize
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn cold_misses_do_not_wait_out_a_lookup() {
    let fleet = two_regions("", "").await;
    fleet.settle().await;
    for edge in ["eu1", "us1"] {
        // A busy machine may spoil a round. A lookup that crossed the ocean would spoil them all.
        let most_are_in_time = async || {
            let before = lookups_timed_out(&fleet, edge).await;
            let misses = misses_in_turn(&fleet, edge).await.len();
            3 * (lookups_timed_out(&fleet, edge).await - before) <= misses
        };
        eventually(&format!("most lookups at {edge} end in time"), most_are_in_time).await;
    }
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_cold_miss_crosses_an_ocean_only_to_reach_the_origin() {
    let fleet = two_regions(PATIENT_LOOKUPS, "").await;
    fleet.settle().await;
    assert_most_under(1, &misses_in_turn(&fleet, "us1").await, "misses beside the origin");
    assert_most_under(2, &misses_in_turn(&fleet, "eu1").await, "misses far from the origin");
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_miss_through_a_shield_beside_the_origin_takes_one_round_trip() {
    let fleet = two_regions(PATIENT_LOOKUPS, "shield = 'us'").await;
    fleet.settle().await;
    let before = fleet.answered("eu1", "shield").await;
    let counts = misses_in_turn(&fleet, "eu1").await;
    assert_eq!(fleet.answered("eu1", "shield").await - before, counts.len());
    assert_most_under(2, &counts, "misses through the shield");
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn twenty_misses_at_once_through_a_shield_wait_for_no_handshake() {
    let fleet = two_regions("[peering]\ntimeout = '30s'", "shield = 'us'").await;
    fleet.settle().await;
    for shield in ["us1", "us2"] {
        let open = async || {
            fleet.metrics(shield).await.sum("waypost_http_connections", &[("listener", "peer")])
        };
        eventually("both edges of eu have connected", async || open().await >= 64.0).await;
    }
    let before = fleet.answered("eu1", "shield").await;
    let objects = objects(&fleet, 20, "eu1").await;
    let counts = join_all(objects.iter().map(|object| crossings(&fleet, "eu1", object))).await;
    assert_eq!(fleet.answered("eu1", "shield").await - before, objects.len());
    // TCP and TLS would make it three.
    assert_most_under(2, &counts, "misses at once");
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn an_edge_beside_the_origin_does_not_fill_from_a_far_holder() {
    let fleet = two_regions("[peering]\ndigest_interval = '500ms'", "").await;
    let objects = objects(&fleet, 10, "us1").await;
    for object in &objects {
        fleet.get(fleet.home("eu", object).await, object).await;
    }
    // Meanwhile both directories learn of the holders.
    fleet.settle().await;
    for object in &objects {
        fleet.get("us1", object).await;
    }
    let pulled = fleet.answered("us1", "holder").await;
    assert_eq!(pulled, 0, "{pulled} of {} objects came from the far region", objects.len());
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn what_a_near_region_fetched_a_second_ago_is_not_fetched_from_a_far_origin_again() {
    let round_trips = [("eu", "us", 100), ("us", "ap", 300), ("eu", "ap", 400)];
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "ap", "hub"], &round_trips));
    // A digest that came in time would hide what Kademlia does.
    fleet.tables("[peering]\ndigest_interval = '1h'").router("ns1", "hub");
    fleet.region("eu", &["eu1"]).region("us", &["us1", "us2"]).region("ap", &["ap1", "ap2", "ap3"]);
    fleet.service("web", "ap", "").await;
    fleet.start().await;
    fleet.settle().await;

    let objects = objects(&fleet, 20, "eu1").await;
    let in_turn = objects.iter().zip(0..).map(async |(object, turn)| {
        // Spread out, to stay within `kademlia_budget`.
        sleep(Duration::from_millis(250) * turn).await;
        fleet.get(fleet.home("us", object).await, object).await;
        sleep(Duration::from_secs(1)).await;
        fleet.network.round_trips_during("eu", "ap", fleet.get("eu1", object)).await
    });
    let counts = join_all(in_turn).await;
    let again = objects.iter().filter(|object| fleet.origin("web").count(&object.path) > 1).count();
    let timed_out = lookups_timed_out(&fleet, "eu1").await;
    assert!(
        10 * again <= objects.len(),
        "{again} of {} objects were fetched again; {timed_out} lookups timed out",
        objects.len()
    );
    assert_most_under(1, &counts, "fills from the near region");
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_large_object_comes_through_a_shield_about_as_fast_as_from_the_origin() {
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "hub"], &[("eu", "us", 300)]));
    fleet.router("ns1", "hub").region("eu", &["eu1"]).region("us", &["us1"]);
    fleet.service("direct", "us", "").await;
    fleet.service("shielded", "us", "shield = 'us'").await;
    fleet.start().await;
    fleet.settle().await;

    let download =
        async |service| crossings(&fleet, "eu1", &Object::new(service, Size::Large)).await;
    // The best, since slow start or a busy machine can only slow one.
    let mut direct = usize::MAX;
    for _ in 0..3 {
        direct = direct.min(download("direct").await);
    }
    // A ping or a digest may reorder the pool, and the next download is then in slow start again.
    let mut shielded = Vec::new();
    while shielded.iter().all(|&count| 2 * count > 3 * direct) {
        assert!(shielded.len() < 6, "{shielded:?} round trips against {direct}");
        shielded.push(download("shielded").await);
    }
}
