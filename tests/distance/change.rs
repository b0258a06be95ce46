//! Apply, join and rotation: under load, with a node down, and with the command and a router killed half way.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use anyhow::ensure;

use crate::lab::{Fleet, Network, Object, Size};
use crate::support::{Fetch, Output, Process, eventually, get};
use crate::wait::until;

/// A client in each region, which asks ns1 for old and new objects and follows its redirects.
struct Load {
    is_over: Arc<AtomicBool>,
    clients: Vec<JoinHandle<usize>>,
}

impl Load {
    fn start(fleet: &Fleet) -> Self {
        let (is_over, router) =
            (Arc::new(AtomicBool::new(false)), (fleet.node("ns1").ip, Fleet::HTTP).into());
        let client = |site: &str| {
            let is_over = is_over.clone();
            let visit = async move |count: usize| {
                let redirect =
                    Fetch::new(router, &format!("/web/small/load{}", count % 200)).send().await;
                let reply = get(&redirect.header("location")).send().await;
                assert!(
                    reply.status == 200 && reply.body == Size::Small.body(),
                    "{redirect:?} {reply:?}"
                );
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            };
            let work = move || {
                let runtime =
                    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
                (0..)
                    .take_while(|_| !is_over.load(Relaxed))
                    .map(|count| runtime.block_on(visit(count)))
                    .count()
            };
            fleet.network[site].enter(|| std::thread::spawn(work))
        };
        Self { clients: ["eu", "us", "ap"].map(client).into(), is_over }
    }

    async fn assert_none_failed(self) {
        self.is_over.store(true, Relaxed);
        let counts = tokio::task::spawn_blocking(|| {
            self.clients.into_iter().map(|it| it.join().unwrap()).collect::<Vec<_>>()
        });
        let counts = counts.await.expect("a request failed");
        println!("requests: {counts:?}");
        assert!(counts.iter().all(|&count| count >= 10), "{counts:?}");
    }
}

/// With us2 down.
async fn fleet() -> (Fleet, Load) {
    let round_trips = [("eu", "us", 80), ("us", "ap", 120), ("eu", "ap", 200)];
    let mut fleet = Fleet::new(Network::new(&["eu", "us", "ap"], &round_trips));
    fleet.router("ns1", "eu").router("ns2", "us");
    fleet.region("eu", &["eu1"]).region("us", &["us1", "us2"]).region("ap", &["ap1"]);
    fleet.service("web", "us", "").await;
    fleet.start().await;
    fleet.kill("us2");
    eventually("only us2 is down", async || fleet.down("ns1").await == ["us2"]).await;
    std::fs::create_dir(fleet.path("own")).unwrap();
    for file in ["cdn.toml", "fleet.secret"] {
        std::fs::copy(fleet.path(file), fleet.path(&format!("own/{file}"))).unwrap();
    }
    let load = Load::start(&fleet);
    (fleet, load)
}

async fn run(fleet: &Fleet, line: &str) -> Output {
    let line = format!("{line} -c {}", fleet.path("own/cdn.toml"));
    fleet.network["eu"].run(&fleet.binary, &line.split(' ').collect::<Vec<_>>()).await
}

fn spawn(fleet: &Fleet, site: &str, line: &str) -> Process {
    fleet.network[site].spawn(
        &fleet.binary,
        &line.split(' ').collect::<Vec<_>>(),
        Path::new(&fleet.path("command.log")),
    )
}

/// Kills the command, and ns2, once the command has printed `words`.
async fn kill_at(fleet: &mut Fleet, command: Process, words: &str) {
    eventually(words, async || command.log().contains(words)).await;
    drop(command);
    fleet.kill("ns2");
}

async fn all_run(fleet: &Fleet, nodes: usize, config: &str) {
    let is_so = async || {
        let Output { code, stdout, stderr } = run(fleet, "status").await;
        ensure!(
            code == Some(0) && stdout.matches(&format!(" {config} ")).count() == nodes,
            "{stdout}{stderr}"
        );
        Ok(())
    };
    until("the fleet is on one config", is_so).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn an_apply_that_is_killed_is_undone_and_the_next_reaches_every_node() {
    let (mut fleet, load) = fleet().await;
    let config = fleet.path("own/cdn.toml");
    std::fs::write(&config, std::fs::read_to_string(&config).unwrap() + "[routing]\nttl = 7\n")
        .unwrap();
    let command = spawn(&fleet, "eu", &format!("apply --yes -c {config}"));
    kill_at(&mut fleet, command, "Trying it on ns1").await;
    let is_undone = async || run(&fleet, "status").await.stdout.matches(" #1 ").count() == 0;
    eventually("the trial ends", is_undone).await;

    let applied = run(&fleet, "apply --yes").await;
    assert!(
        applied.code == Some(3) && applied.stdout.contains("us2 was not reached"),
        "{applied:?}"
    );
    fleet.start().await;
    all_run(&fleet, 6, "#1").await;
    load.assert_none_failed().await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_join_that_is_killed_goes_on_with_the_same_line() {
    let (mut fleet, load) = fleet().await;
    let line =
        run(&fleet, "invite --region ap --name ap2").await.ok().trim().replace("waypost ", "");
    let line = format!("{line} -c {}", fleet.path("new/cdn.toml"));
    let command = spawn(&fleet, "ap", &line);
    kill_at(&mut fleet, command, "Trying it on ns1").await;

    let edge = spawn(&fleet, "ap", &line);
    eventually("it has joined", async || edge.log().contains("This server is the edge ap2")).await;
    fleet.start().await;
    all_run(&fleet, 7, "#1").await;
    load.assert_none_failed().await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_rotation_that_is_killed_goes_on_and_loses_no_purge() {
    let (mut fleet, load) = fleet().await;
    let object = Object::new("web", Size::Small);
    let purge_and_fetch = async |fleet: &Fleet, round| {
        run(fleet, &format!("purge http://web.cdn.test{}", object.path)).await;
        for edge in ["eu1", "us1", "ap1"] {
            let reply = fleet.network["eu"].within(fleet.fetch(edge, &object).send()).await;
            assert!(
                !reply.header("cache-status").contains(&format!("{edge}; hit")),
                "round {round}: {reply:?}"
            );
            fleet.get(edge, &object).await;
        }
        assert!(fleet.origin("web").count(&object.path) >= round);
    };
    purge_and_fetch(&fleet, 1).await;
    assert_eq!(run(&fleet, "rotate-secret --yes").await.code, Some(3));
    purge_and_fetch(&fleet, 2).await;

    fleet.start().await;
    all_run(&fleet, 6, "file").await;
    let command =
        spawn(&fleet, "eu", &format!("rotate-secret --yes -c {}", fleet.path("own/cdn.toml")));
    kill_at(&mut fleet, command, "Every node accepts").await;
    purge_and_fetch(&fleet, 3).await;

    fleet.start().await;
    let old = std::fs::read(fleet.path("own/fleet.secret")).unwrap();
    run(&fleet, "rotate-secret --yes").await.ok();
    purge_and_fetch(&fleet, 4).await;
    all_run(&fleet, 6, "file").await;
    std::fs::write(fleet.path("own/fleet.secret"), old).unwrap();
    assert_eq!(run(&fleet, "status").await.code, Some(1));
    load.assert_none_failed().await;
}
