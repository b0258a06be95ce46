//! Paths that are cut, lossy or very long.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::lab::{Fleet, Network, Object, Size};
use crate::steering::Via;
use crate::wait::{STEADY, throughout, until, until_it_lasts};

/// An edge in each of eu, us and ap, a router in each of the first two, and `web` in us.
async fn three_regions([eu_us, us_ap, eu_ap]: [u64; 3], service_keys: &str) -> Fleet {
    let round_trips = [("eu", "us", eu_us), ("us", "ap", us_ap), ("eu", "ap", eu_ap)];
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "ap"], &round_trips));
    fleet.router("ns1", "eu").router("ns2", "us");
    fleet.region("eu", &["eu1"]).region("us", &["us1"]).region("ap", &["ap1"]);
    fleet.service("web", "us", service_keys).await;
    fleet.start().await;
    fleet
}

async fn all_are_up(fleet: &Fleet) -> Result<()> {
    for router in ["ns1", "ns2"] {
        let down = fleet.down(router).await;
        ensure!(down.is_empty(), "{router} holds {down:?} to be down");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn regions_400_ms_apart_are_up_and_fill_from_each_other_with_the_default_settings() {
    let fleet = three_regions([400; 3], "shield = 'us'").await;
    until_it_lasts("all are up", STEADY, async || all_are_up(&fleet).await).await;
    fleet.status().await.ok();
    for edge in ["eu1", "ap1"] {
        fleet.get(edge, &Object::new("web", Size::Small)).await;
        assert_eq!(fleet.answered(edge, "shield").await, 1, "{edge}");
    }
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn one_percent_of_loss_takes_no_node_down() {
    const PAIRS: [(&str, &str); 3] = [("eu", "us"), ("us", "ap"), ("eu", "ap")];
    let fleet = three_regions([80, 120, 200], "shield = 'us'").await;
    fleet.settle().await;
    until("all are up", async || all_are_up(&fleet).await).await;
    for (a, b) in PAIRS {
        fleet.network.lose(a, b, 0.01);
    }
    let span = Duration::from_secs(20);
    let miss = async || fleet.try_get("ap1", &Object::new("web", Size::Small)).await;
    tokio::join!(throughout(span, async || all_are_up(&fleet).await), throughout(span, miss));
    let lost: u64 = PAIRS.iter().map(|(a, b)| fleet.network.lost(a, b)).sum();
    assert!(lost >= 5, "only {lost} packets were lost");
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_router_that_cannot_reach_a_region_goes_by_what_another_router_sees() {
    let mut fleet = three_regions([80, 120, 200], "").await;
    until("all are up", async || all_are_up(&fleet).await).await;
    let object = Object::new("web", Size::Small);
    let offered = async |fleet: &Fleet, client| {
        fleet.steer("ns1", client, Via::Subnet("us"), &object).await.name
    };

    fleet.network.cut("eu", "ap");
    let stay = async || {
        for (client, own) in [("ap", "ap1"), ("eu", "eu1")] {
            let edge = offered(&fleet, client).await;
            ensure!(edge == own, "ns1 offers {edge} to clients in {client}");
        }
        Ok(())
    };
    until_it_lasts("clients stay in their regions", STEADY, stay).await;

    fleet.kill("ap1");
    let moved = async || {
        ensure!(offered(&fleet, "ap").await != "ap1", "ns1 still offers ap1");
        Ok(())
    };
    until("an edge that no router reaches is left out", moved).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_miss_loses_under_a_second_to_holders_that_are_cut_off_and_one_ping_to_a_shield() {
    const PEERS: [&str; 3] = ["us1", "us2", "us3"];
    let round_trips = [("eu", "us", 80), ("us", "ap", 250), ("eu", "ap", 330)];
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "ap"], &round_trips));
    fleet.tables("[peering]\nstore_after = 1").router("ns1", "eu");
    fleet.region("eu", &["eu1"]).region("us", &PEERS);
    fleet.service("web", "ap", "").await;
    fleet.service("shielded", "ap", "shield = 'us'").await;
    fleet.start().await;
    let held: Vec<_> = (0..12).map(|_| Object::new("web", Size::Small)).collect();
    fleet.settle().await;
    for peer in PEERS {
        join_all(held.iter().map(|object| fleet.get(peer, object))).await;
    }
    let (before, during) = held.split_at(held.len() / 2);
    let mut before = before.iter();
    let from_a_holder = async || {
        fleet.get("eu1", before.next().expect("no holder was asked")).await;
        ensure!(fleet.answered("eu1", "holder").await > 0, "all came from the origin");
        Ok(())
    };
    until("eu1 fills from a holder", from_a_holder).await;

    fleet.network.cut("eu", "us");
    let noticed = async || {
        let down = fleet.down("ns1").await;
        ensure!(down == PEERS, "only {down:?} are down");
        Ok(())
    };
    until("the router notices the cut", noticed).await;
    let shielded = [(); 3].map(|()| Object::new("shielded", Size::Small));
    let misses = during.iter().chain(&shielded).map(|object| fleet.get("eu1", object));
    let counts = misses.map(|miss| fleet.network.round_trips_during("eu", "ap", miss));
    let counts = join_all(counts).await;
    // The origin takes two on a new connection, and three more are a second.
    let (with_holders, with_shield) = counts.split_at(during.len());
    assert!(with_holders.iter().all(|&count| count < 5), "misses took {counts:?} round trips");
    // A shield may be waiting for the origin, so only a ping can show that it is gone.
    assert!(with_shield.iter().all(|&count| count < 8), "misses took {counts:?} round trips");
}

/// The service `shop`, and a region of two edges of which eu2 has a site of its own.
async fn an_edge_that_has_lost_the_origin() -> Fleet {
    let round_trips = [("eu", "us", 80), ("annex", "us", 80)];
    let mut fleet = Fleet::new(Network::new(&["eu", "annex", "us"], &round_trips));
    fleet.router("ns1", "eu").region("eu", &["eu1"]).edge("eu2", "eu", "annex");
    fleet.service("shop", "us", "").await;
    fleet.start().await;
    fleet.settle().await;
    fleet.status().await.ok();
    fleet.network.cut("annex", "us");
    fleet
}

/// Runs `work` while a client asks eu2 for a new object each second, whatever becomes of those.
async fn with_misses_at_eu2(fleet: &Fleet, work: impl Future<Output = ()>) {
    let misses = join_all((0..60).map(async |second| {
        sleep(Duration::from_secs(second)).await;
        let _ = fleet.try_get("eu2", &fleet.object("shop", Size::Small, "eu2").await).await;
    }));
    tokio::select! {
        () = work => {}
        _ = misses => panic!("the misses ran out"),
    }
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn ten_seconds_after_an_edge_loses_the_origin_its_region_fails_no_request() {
    let fleet = an_edge_that_has_lost_the_origin().await;
    let visit = async |home| {
        let object = fleet.object("shop", Size::Small, home).await;
        let edge = fleet.steer("ns1", "eu", Via::Redirect, &object).await.name;
        let answer = timeout(Duration::from_secs(10), fleet.try_get(edge, &object)).await;
        answer.context("no answer").flatten().err().map(|error| format!("{edge}: {error}"))
    };
    let later = async {
        sleep(Duration::from_secs(10)).await;
        let outcomes = join_all(["eu1", "eu2"].repeat(10).into_iter().map(visit)).await;
        let failures: Vec<_> = outcomes.iter().flatten().collect();
        assert!(failures.is_empty(), "{} of 20 failed: {failures:?}", failures.len());
    };
    with_misses_at_eu2(&fleet, later).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn status_names_an_edge_that_has_lost_the_origin_until_it_has_it_back() {
    let fleet = an_edge_that_has_lost_the_origin().await;
    let named = async || {
        let status = fleet.status().await;
        let text = status.stdout + &status.stderr;
        ensure!(status.code != Some(0), "it exits with 0:\n{text}");
        // The table of edges has eu2 in any case.
        let named = text.lines().any(|line| line.contains("eu2") && line.contains("shop"));
        ensure!(named, "no line has both the edge and the service:\n{text}");
        Ok(())
    };
    let content = async || {
        let status = fleet.status().await;
        ensure!(status.code == Some(0), "{}", status.stdout);
        Ok(())
    };
    let cut_and_healed = async {
        until("`status` reports it", named).await;
        fleet.network.heal("annex", "us");
        until("`status` is content again", content).await;
    };
    with_misses_at_eu2(&fleet, cut_and_healed).await;
}
