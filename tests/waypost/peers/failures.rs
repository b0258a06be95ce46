//! A peer is only ever a shortcut.

use std::cell::Cell;

use futures_util::future::join_all;
use http_body_util::BodyExt;

use super::*;
use crate::support::{Mood, Signal, eventually};

const SURVIVORS: [&str; 4] = ["eu1", "eu2", "eu3", "us1"];
const VICTIMS: [&str; 2] = ["eu4", "us2"];

/// Signals a third of the edges while twelve clients keep the others busy with hits and misses.
async fn survive(signal: Signal) {
    let site = Site::start().await;
    let edges = [&SURVIVORS[..], &VICTIMS].concat();
    let mut cdn = fleet(&site, &edges, "degree = 2\ndigest_interval = '1s'");
    cdn.router("ns", "").start_all().await;
    until_joined(&cdn, &edges).await;
    fetch_many(&cdn, &VICTIMS, 100).await;

    let (cdn, done) = (&cdn, &Cell::new(0));
    let client = async |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        while done.get() < 600 {
            let path = match random.u8(..25) {
                0 => format!("/large/{}", done.get() / 50),
                _ => format!("/{}", random.u16(..300)),
            };
            fetch(cdn, SURVIVORS[random.usize(..SURVIVORS.len())], &path).await;
            done.set(done.get() + 1);
            if done.get() == 150 {
                VICTIMS.iter().for_each(|victim| cdn.signal(victim, signal));
            }
        }
    };
    join_all((0..12).map(client)).await;
}

#[tokio::test]
async fn clients_notice_nothing_when_a_third_of_the_edges_are_killed() {
    survive(Signal::SIGKILL).await;
}

#[tokio::test]
async fn clients_notice_nothing_when_a_third_of_the_edges_are_frozen() {
    survive(Signal::SIGSTOP).await;
}

#[tokio::test]
async fn a_transfer_goes_on_from_the_origin_when_its_peer_stops_halfway() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let site = Site::start().await;
        let mut cdn = fleet(&site, &["eu1", "us1"], "timeout = '3s'");
        cdn.replace("name = \"s\"", "name = \"s\"\nshield = 'eu'").start_all().await;
        site.set(Mood::HoldsBodies);
        let mut body = cdn.fetch("us1", "s", "/large").open().await.unwrap().into_body();
        let first = body.frame().await.unwrap().unwrap().into_data().unwrap();
        cdn.signal("eu1", signal);
        site.set(Mood::Prompt);
        let rest = body.collect().await.unwrap().to_bytes();
        assert!([first, rest].concat() == Site::body("/large", 1), "{signal}");
    }
}

#[tokio::test]
async fn a_frozen_keeper_leaves_the_dht_and_comes_back() {
    let site = Site::start().await;
    let edges = ["eu1", "eu2"];
    let mut cdn = fleet(&site, &edges, "digests = false\ntree = false");
    start(&mut cdn, &edges).await;
    cdn.signal("eu2", Signal::SIGSTOP);
    let timed_out = [("result", "timed_out")];
    // Under Chord, half the keys are the asker's own.
    join_all((0..20).map(async |n| fetch(&cdn, "eu1", &format!("/a{n}")).await)).await;
    assert!(metric(&cdn, "eu1", &of_dht("lookups_total"), &timed_out).await >= 1);
    // A handshake that it had sent before it froze may still bring it back, until the next message.
    let mut misses = 0;
    let has_left = async || {
        misses += 1;
        fetch(&cdn, "eu1", &format!("/{misses}")).await;
        metric(&cdn, "eu1", &of_dht("peers"), &[]).await == 0
    };
    eventually("the keeper is dropped", has_left).await;
    cdn.signal("eu2", Signal::SIGCONT);
    until_joined(&cdn, &edges).await;
}
