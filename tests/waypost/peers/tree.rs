//! Misses climb each key's own tree to its home.

use futures_util::future::join_all;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::*;
use crate::support::Mood;

const EIGHT: [&str; 8] = ["eu1", "eu2", "eu3", "eu4", "eu5", "eu6", "eu7", "eu8"];
const NO_DIRECTORY: &str = "timeout = '30s'\nkademlia = false\ndigests = false";

#[tokio::test]
async fn a_thousand_requests_over_eight_edges_cost_the_origin_one_fetch() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EIGHT, PATIENT);
    start(&mut cdn, &EIGHT).await;

    site.set(Mood::HoldsHeads);
    let crowd = join_all((0..1000).map(|n| fetch(&cdn, EIGHT[n % 8], "/cold")));
    let release = async {
        let open = || total(&cdn, &EIGHT, "waypost_http_connections", &[("listener", "client")]);
        eventually("the whole crowd waits", async || open().await == 1000).await;
        site.set(Mood::Prompt);
    };
    tokio::join!(crowd, release);
    assert_eq!(site.asked().len(), 1);

    join_all(EIGHT.repeat(3).into_iter().map(|edge| fetch(&cdn, edge, "/large"))).await;
    assert_eq!(site.sent(), Site::body("/cold", 1).len() + Site::LARGE);
}

#[tokio::test]
async fn an_edge_that_only_relays_a_key_stores_it_after_enough_requests() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EIGHT[..2], &format!("{NO_DIRECTORY}\nstore_after = 3"));
    cdn.start_all().await;
    let mut histories = Vec::new();
    for edge in &EIGHT[..2] {
        let mut sources = Vec::new();
        for _ in 0..4 {
            sources.push(source(&fetch(&cdn, edge, "/a").await));
        }
        histories.push(sources);
    }
    assert!(histories.contains(&["peer", "peer", "peer", "memory"].map(String::from).into()));
    assert_eq!(site.asked().len(), 1, "{histories:?}");
}

#[tokio::test]
async fn edges_and_routers_agree_on_each_keys_home() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EIGHT[..4], NO_DIRECTORY);
    cdn.replace("name = \"eu1\"", "name = \"eu1\"\nweight = 3").router("ns", "");
    cdn.replace("ttl = 0", "ttl = 0\nwarm_up = '0s'");
    cdn.start(&EIGHT[..4]).await;
    cdn.start_all().await;
    for path in (0..30).map(|n| format!("/{n}")) {
        let redirect = cdn.fetch("ns", "go.s", &path).send().await.header("location");
        let home = EIGHT.iter().find(|edge| redirect.contains(&format!("//{edge}."))).unwrap();
        assert_eq!(source(&fetch(&cdn, home, &path).await), "origin", "{path}");
    }
}

#[tokio::test]
async fn edges_whose_configs_disagree_do_not_wait_for_each_other() {
    let site = Site::start().await;
    let edges = &EIGHT[..3];
    let mut cdn = fleet(&site, edges, &format!("{NO_DIRECTORY}\ndegree = 1"));
    // Each takes the next for the home of nearly every key.
    for (edge, next) in edges.iter().zip(edges.iter().cycle().skip(1)) {
        let (light, heavy) =
            (format!("name = \"{next}\""), format!("name = \"{next}\"\nweight = 999"));
        cdn.replace(&light, &heavy).start(&[edge]).await;
        cdn.replace(&heavy, &light);
    }
    for path in (0..20).map(|n| format!("/{n}")) {
        join_all(edges.iter().map(|edge| fetch(&cdn, edge, &path))).await;
        assert!(site.count(&path) <= edges.len());
    }
    assert_eq!(total(&cdn, edges, UPSTREAM, &[("outcome", "failed")]).await, 0);
}

#[tokio::test]
async fn what_is_uncacheable_skips_the_tree() {
    let site = Site::start().await;
    let edges = &EIGHT[..3];
    let mut cdn = fleet(&site, edges, NO_DIRECTORY);
    cdn.start_all().await;
    let to_parents = || total(&cdn, edges, UPSTREAM, &[("upstream", "parent")]);
    for edge in edges {
        cdn.fetch(edge, "s", "/form").method("POST").send().await;
        cdn.fetch(edge, "s", "/mine").header("authorization", "Basic eDp5").send().await;
    }
    assert_eq!(to_parents().await, 0);

    // Only the first answer shows that it is private.
    join_all(edges.iter().map(|edge| fetch(&cdn, edge, "/private"))).await;
    let (learnt, asked) = (to_parents().await, site.count("/private"));
    join_all(edges.iter().map(|edge| fetch(&cdn, edge, "/private"))).await;
    assert_eq!((to_parents().await, site.count("/private")), (learnt, asked + 3));
}

#[tokio::test]
async fn the_survivors_agree_on_a_new_home_at_once() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EIGHT[..4], &format!("{NO_DIRECTORY}\ndegree = 2"));
    cdn.start_all().await;
    fetch_many(&cdn, &EIGHT[..4], 20).await;
    cdn.kill("eu4");
    for path in (0..30).map(|n| format!("/later/{n}")) {
        join_all(EIGHT[..3].iter().map(|edge| fetch(&cdn, edge, &path))).await;
        assert_eq!(site.count(&path), 1, "{path}");
    }
}
