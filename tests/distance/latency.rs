//! `routing.latency`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::join_all;

use crate::lab::{Fleet, Network, Object, Size, download};
use crate::steering::Via;
use crate::wait::{STEADY, throughout, until};

/// A site that no region lists. It is nearest to ap, and the default region is eu.
const ISLAND: &str = "island";
const CLIENTS: usize = 45;
const EVERY_WAY: [Via; 4] = [Via::Redirect, Via::Dns, Via::Subnet(ISLAND), Via::Subnet("eu")];

async fn fleet() -> Fleet {
    let round_trips = [
        ("eu", "us", 80),
        ("us", "ap", 120),
        ("eu", "ap", 200),
        (ISLAND, "eu", 210),
        (ISLAND, "us", 130),
        (ISLAND, "ap", 10),
    ];
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "ap", ISLAND], &round_trips));
    fleet.tables("[routing]\nlatency = true\nexplore = 0.1\n\n[dns]\nrate_limit = 0");
    fleet.router("ns1", "eu").region("eu", &["eu1"]).region("us", &["us1"]).region("ap", &["ap1"]);
    fleet.service("web", "us", "").await;
    fleet.start().await;
    fleet
}

/// Exploring sends a tenth elsewhere, and chance a few more.
fn mostly(expected: &str, edges: &[&str], via: Via) -> Result<()> {
    let there = edges.iter().filter(|&&edge| edge == expected).count();
    ensure!(3 * there >= 2 * edges.len(), "{there} of {} go to {expected} by {via:?}", edges.len());
    Ok(())
}

/// Clients on the island go where they are sent, which lets the edges measure them.
async fn visit(fleet: &Fleet, via: Via, objects: &[Object]) -> Result<()> {
    let visits = objects.iter().map(async |object| {
        let edge = fleet.steer("ns1", ISLAND, via, object).await.name;
        download(&fleet.network[ISLAND], fleet.fetch(edge, object), object.size).await.unwrap();
        edge
    });
    mostly("ap1", &join_all(visits).await, via)
}

/// Only asks, so no edge learns anything.
async fn is_sent_to(fleet: &Fleet, client: &str, expected: &str, objects: &[Object]) -> Result<()> {
    for via in EVERY_WAY {
        let ask = async |object| fleet.steer("ns1", client, via, object).await.name;
        mostly(expected, &join_all(objects.iter().map(ask)).await, via)?;
    }
    Ok(())
}

async fn clients_find_and_keep_their_nearest_region(via: Via) {
    let mut fleet = fleet().await;
    let objects: Vec<_> = (0..CLIENTS).map(|_| Object::new("web", Size::Small)).collect();
    is_sent_to(&fleet, ISLAND, "eu1", &objects).await.expect("the default region at first");

    let start = Instant::now();
    while let Err(error) = visit(&fleet, via, &objects).await {
        assert!(start.elapsed() < Duration::from_secs(60), "after a minute, {error}");
    }
    throughout(STEADY, async || visit(&fleet, via, &objects).await).await;
    is_sent_to(&fleet, ISLAND, "ap1", &objects).await.unwrap();
    is_sent_to(&fleet, "us", "us1", &objects).await.unwrap();

    // The edges go too, or the router could learn it all from them again.
    fleet.stop("ns1").await;
    for edge in ["eu1", "us1", "ap1"] {
        fleet.kill(edge);
    }
    fleet.start().await;
    let remembered = async || is_sent_to(&fleet, ISLAND, "ap1", &objects).await;
    until("the restarted router sends them to ap", remembered).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn redirected_clients_end_at_their_nearest_region_and_stay_there_over_a_restart() {
    clients_find_and_keep_their_nearest_region(Via::Redirect).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn clients_steered_by_dns_end_at_their_nearest_region_and_stay_there_over_a_restart() {
    clients_find_and_keep_their_nearest_region(Via::Dns).await;
}
