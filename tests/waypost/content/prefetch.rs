//! What is fetched ahead, where, and what is not.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::cache::rig::{Rig, source};
use crate::support::{Cdn, eventually};

async fn until(cdn: &Cdn, edges: &[&str], result: &str, count: usize) {
    eventually(&format!("{count} prefetches are {result}"), async || {
        let mut sum = 0.0;
        for edge in edges {
            sum += cdn.metrics(edge).await.sum("waypost_prefetches_total", &[("result", result)]);
        }
        sum == count as f64
    })
    .await;
}

fn playlist(start: &str, count: usize) -> String {
    let segments: String =
        (0..count).map(|n| format!("#EXTINF:2,\n{start}{}.ts\n", n * 7)).collect();
    format!("#EXTM3U\n{segments}#EXT-X-ENDLIST\n")
}

#[tokio::test]
async fn a_player_stays_three_segments_behind_the_prefetches() {
    let origin = site(&[("/v/a.m3u8", &playlist("s", 20))]).await;
    let rig = Rig::start(&origin.url(), "prefetch = ['media']").await;
    rig.get("/v/a.m3u8").send().await;
    for n in 0..10 {
        until(&rig.0, &["e1"], "fetched", n + 3).await;
        assert_eq!(source(&rig.get(&format!("/v/s{}.ts", n * 7)).send().await), "memory");
    }
    until(&rig.0, &["e1"], "fetched", 13).await;
    until(&rig.0, &["e1"], "used", 10).await;
    assert_eq!(origin.asked().len(), 14);
}

#[tokio::test]
async fn a_segment_behind_the_redirect_is_fetched_at_its_home() {
    let origin = site(&[("/a.m3u8", &playlist("http://go.s.cdn.test/", 3))]).await;
    let (mut cdn, edges) = (Cdn::new(), ["e1", "e2", "e3"]);
    edges.iter().for_each(|edge| _ = cdn.edge(edge, "eu", ""));
    cdn.region("eu", "")
        .tables("[peering]\ntimeout = '30s'")
        .service("s", &origin.url(), "prefetch = ['media']")
        .start_all()
        .await;
    cdn.fetch("e1", "s", "/a.m3u8").send().await;
    until(&cdn, &edges, "fetched", 3).await;
    for path in ["/0.ts", "/7.ts", "/14.ts"] {
        let explained =
            cdn.command(&["explain", &format!("http://go.s.cdn.test{path}")]).await.ok();
        let home = edges.iter().find(|edge| explained.contains(&format!("//{edge}."))).unwrap();
        assert_eq!(source(&cdn.fetch(home, "s", path).send().await), "memory");
    }
}

#[tokio::test]
async fn a_pages_objects_are_fetched_without_credentials_and_within_rules_and_budget() {
    let many: String = (0..50).map(|n| format!("<img src=/{n}>")).collect();
    let page = "<link rel=stylesheet href=a.css><img src=/gone><img src=/admin><img src=//else.test/i><img src=lazy loading=lazy><a href=b>";
    let origin = site(&[("/", page), ("/many", &many)]).await;
    let rig = Rig::start(&origin.url(), "prefetch = ['page']\nprefetch_budget = 2\n[[service.rule]]\npaths = ['/admin']\ndeny = true").await;
    assert_eq!(
        rig.get("/").header("cookie", "u=ann").header("x-token", "t").send().await.text(),
        page
    );
    until(&rig.0, &["e1"], "fetched", 1).await;
    until(&rig.0, &["e1"], "failed", 1).await;
    let asked = origin.asked();
    assert!(
        asked.len() == 3
            && asked[1..].iter().all(|it| ["cookie", "x-token", "x-forwarded-for"]
                .iter()
                .all(|name| !it.headers.contains_key(*name)))
    );
    assert_eq!(source(&rig.get("/gone").send().await), "origin", "a guess must not store an error");

    let mut stream = tokio::net::TcpStream::connect(rig.0.address("e1", Cdn::HTTP)).await.unwrap();
    stream.write_all(b"GET / HTTP/1.1\r\nhost: site.cdn.test\r\nsec-fetch-mode: navigate\r\nconnection: close\r\n\r\n").await.unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).await.unwrap();
    assert!(
        text.starts_with("HTTP/1.1 103 ")
            && text.contains("<http://site.cdn.test/a.css>; rel=preload; as=style")
            && text.ends_with(page),
        "{text}"
    );

    rig.get("/many").send().await;
    eventually("the budget runs out", async || {
        rig.metric("waypost_prefetches_total", &[("result", "over_budget")]).await > 0.0
    })
    .await;
}

#[tokio::test]
async fn a_pattern_is_learnt_from_a_clients_own_run() {
    let origin = site(&[]).await;
    let rig = Rig::start(&origin.url(), "prefetch = ['pattern']").await;
    for page in [10, 20, 30] {
        rig.get(&format!("/list?from={page}")).send().await;
    }
    until(&rig.0, &["e1"], "fetched", 1).await;
    assert_eq!(source(&rig.get("/list?from=40").send().await), "memory");
}
