//! Origins that fail, and the copies that outlast them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::site;
use crate::cache::rig::{FOR_AN_HOUR, Gate, Rig, source};
use crate::support::{Origin, eventually, reply};

/// Stale from the start, without a wait.
const AGED: (&str, &str) = ("age", "100");

#[tokio::test]
async fn an_error_never_displaces_a_copy_that_may_still_be_served() {
    for status in [500, 503, 429] {
        let (origin, rig) = site("error_ttl = '1h'", move |n, _| match n {
            0 => reply(
                200,
                &[("cache-control", "max-age=1, stale-while-revalidate=3600"), AGED],
                "good",
            ),
            _ => reply(status, &[], "bad"),
        })
        .await;
        while origin.asked().len() < 3 {
            assert_eq!(rig.get("/").send().await.text(), "good");
            rig.fills_end().await;
        }
    }
}

#[tokio::test]
async fn a_stale_copy_stands_in_for_a_gateway_error_unless_it_is_forbidden() {
    let (_origin, rig) = site("", |n, request| {
        let (status, rule) = request.uri().path()[1..].split_once('/').unwrap();
        match n % 2 {
            0 => reply(200, &[("cache-control", &format!("max-age=1, {rule}")), AGED], ""),
            _ => reply(status.parse().unwrap(), &[], ""),
        }
    })
    .await;
    for (path, status) in [
        ("/502/", 200),
        ("/503/", 200),
        ("/504/", 200),
        ("/500/", 500),
        ("/503/must-revalidate", 503),
        ("/503/proxy-revalidate", 503),
        ("/503/s-maxage=1", 503),
    ] {
        rig.get(path).send().await;
        assert_eq!(rig.get(path).send().await.status, status, "{path}");
    }
    let responses = async |class| {
        rig.metric("waypost_origin_responses_total", &[("service", "site"), ("class", class)]).await
    };
    assert_eq!([responses("2xx").await, responses("5xx").await], [7.0, 7.0]);
}

#[tokio::test]
async fn once_the_origin_has_timed_out_nobody_with_a_copy_waits_for_it() {
    let (back, count) = (Gate::new(), Arc::new(AtomicUsize::new(0)));
    let gate = back.clone();
    let origin = Origin::start(move |_| {
        let (gate, n) = (gate.clone(), count.fetch_add(1, SeqCst));
        async move {
            if n < 2 {
                return reply(200, &[("cache-control", "max-age=1"), AGED], "old");
            }
            gate.passed().await;
            reply(200, &[FOR_AN_HOUR], "new")
        }
    })
    .await;
    let rig = Rig::start(&origin.url(), "origin_timeout = '3s'").await;
    for path in ["/a", "/b"] {
        rig.get(path).send().await;
    }
    assert!(rig.get("/a").send().await.header("cache-status").contains("fwd=stale"));
    for path in ["/b", "/a"] {
        assert_eq!(rig.get(path).send().await.header("cache-status"), "e1; hit; detail=stale");
    }
    back.open();
    eventually("the copy is new", async || rig.get("/a").send().await.text() == "new").await;
}

#[tokio::test]
async fn a_metric_follows_whether_the_origin_can_be_reached() {
    let mut rig = Rig::describe("http://ORIGIN", "", "");
    let address = (rig.0.network.host(200), 14_000).into();
    rig.0.replace("ORIGIN", &format!("{address}")).start_all().await;
    let up = async || rig.metric("waypost_origin_up", &[("service", "site")]).await;
    assert_eq!((rig.get("/").send().await.status, up().await), (502, 0.0));
    let _origin = Origin::start_at(address, async |_| reply(200, &[], "")).await;
    eventually("a probe finds it", async || up().await == 1.0).await;
}

#[tokio::test]
async fn an_error_for_a_segment_that_is_not_there_yet_does_not_end_collapsing() {
    for status in [403, 404] {
        let (uploaded, count) = (Gate::new(), Arc::new(AtomicUsize::new(0)));
        let gate = uploaded.clone();
        let origin = Origin::start(move |_| {
            let (gate, n) = (gate.clone(), count.fetch_add(1, SeqCst));
            async move {
                if n == 0 {
                    return reply(status, &[("etag", "\"error page\"")], "");
                }
                gate.passed().await;
                reply(200, &[FOR_AN_HOUR], "segment")
            }
        })
        .await;
        let rig = Rig::start(&origin.url(), "").await;
        assert_eq!(
            source(&rig.get("/").send().await),
            if status == 403 { "pass" } else { "origin" }
        );
        let open = async || rig.metric("waypost_http_connections", &[("listener", "client")]).await;
        eventually("that client has gone", async || open().await == 0.0).await;
        let crowd = rig.crowd((0..30).map(|_| rig.get("/"))).await;
        uploaded.open();
        for viewer in crowd {
            assert_eq!(viewer.await.unwrap().unwrap().text(), "segment");
        }
        assert_eq!(origin.asked().len(), 2);
    }
}
