//! What is stored, for whom, and for how long. Origins send `Age`, so that no test waits to expire.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::rig::{FOR_AN_HOUR, Gate, Rig, field, source};
use crate::support::{Origin, eventually, reply};

/// Answers with the `Cache-Control` that the request names, 100 seconds old, and fails on demand.
async fn obedient() -> Origin {
    Origin::start(async |request| {
        let status = field(&request, "status").parse().unwrap_or(200);
        let control = field(&request, "answer");
        reply(status, &[("cache-control", &control), ("age", "100")], status.to_string())
    })
    .await
}

#[tokio::test]
async fn the_second_request_is_a_hit_and_the_metrics_say_so() {
    let origin = Origin::echo().await;
    let rig = Rig::start(&origin.url(), "").await;
    let miss = rig.get("/a?b").send().await;
    assert_eq!(miss.header("cache-status"), "e1; fwd=uri-miss; stored; detail=origin");
    let hit = rig.get("/a?b").header("cache-control", "no-cache").send().await;
    assert_eq!(hit.header("cache-status"), "e1; hit; detail=memory");
    assert_eq!(hit.text(), "/a?b");
    for result in ["origin", "memory"] {
        let labels = [("service", "site"), ("result", result)];
        assert_eq!(rig.metric("waypost_cache_requests_total", &labels).await, 1.0);
        assert_eq!(rig.metric("waypost_cache_sent_bytes_total", &labels).await, 4.0);
        assert_eq!(rig.metric("waypost_cache_response_seconds_count", &labels[1..]).await, 1.0);
    }
}

#[tokio::test]
async fn a_get_after_a_head_has_its_body() {
    let origin = Origin::echo().await;
    let rig = Rig::start(&origin.url(), "").await;
    for expected in ["pass", "memory"] {
        let head = rig.get("/abc").method("HEAD").send().await;
        assert_eq!((source(&head), head.header("content-length")), (expected.into(), "4".into()));
        assert_eq!(rig.get("/abc").send().await.text(), "/abc");
    }
}

#[tokio::test]
async fn two_services_with_the_same_path_are_two_objects() {
    let origin = Origin::echo().await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.service("other", &format!("{}/base", origin.url()), "").start_all().await;
    for _ in 0..2 {
        assert_eq!(rig.get("/a").send().await.text(), "/a");
        assert_eq!(rig.0.fetch("e1", "other", "/a").send().await.text(), "/base/a");
    }
}

#[tokio::test]
async fn both_vary_lines_count_and_an_unsafe_request_drops_every_variant() {
    let origin = Origin::start(async |request| {
        let body = field(&request, "a") + &field(&request, "b");
        reply(200, &[FOR_AN_HOUR, ("vary", "a"), ("vary", "b")], body)
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    let all_come_from = async |expected: &str| {
        for (a, b) in [("1", "1"), ("1", "2"), ("2", "1")] {
            let reply = rig.get("/v").header("a", a).header("b", b).send().await;
            assert_eq!((reply.text(), source(&reply)), (format!("{a}{b}"), expected.into()));
        }
    };
    all_come_from("origin").await;
    all_come_from("memory").await;
    rig.get("/v").method("DELETE").send().await;
    all_come_from("origin").await;
}

#[tokio::test]
async fn the_origins_age_counts() {
    let origin = obedient().await;
    let rig = Rig::start(&origin.url(), "").await;
    for (path, control, second) in
        [("/old", "max-age=99", "origin"), ("/new", "max-age=999", "memory")]
    {
        rig.get(path).header("answer", control).send().await;
        let reply = rig.get(path).header("answer", control).send().await;
        assert_eq!(source(&reply), second);
        assert!(reply.header("age").parse::<u64>().unwrap() >= 100);
    }
}

#[tokio::test]
async fn a_stale_copy_stands_in_for_a_failing_origin_only_where_it_may() {
    let origin = obedient().await;
    let rig = Rig::start(&origin.url(), "").await;
    // What a client gets while the origin answers 503, and once it is down.
    let cases = [
        ("max-age=1, stale-if-error=999", 200, 200),
        ("max-age=1, stale-if-error=9", 503, 502),
        ("max-age=1, stale-if-error=999, must-revalidate", 503, 502),
        ("max-age=1", 200, 200),
        ("s-maxage=1", 503, 502),
    ];
    for (number, (control, erring, _)) in cases.iter().enumerate() {
        let request = rig.get(&format!("/{number}"));
        request.clone().header("answer", control).send().await;
        assert_eq!(request.header("status", "503").send().await.status, *erring, "{control}");
    }
    drop(origin);
    for (number, (control, _, down)) in cases.iter().enumerate() {
        let reply = rig.get(&format!("/{number}")).send().await;
        assert_eq!(reply.status, *down, "{control}");
        assert_eq!(source(&reply), if *down == 200 { "stale" } else { "error" });
    }
}

#[tokio::test]
async fn stale_while_revalidate_answers_at_once_and_asks_the_origin_once() {
    let (gate, asked) = (Gate::new(), AtomicUsize::new(0));
    let held = gate.clone();
    let origin = Origin::start(move |_| {
        let (gate, number) = (held.clone(), asked.fetch_add(1, Ordering::SeqCst));
        async move {
            if number == 0 {
                let control = ("cache-control", "max-age=1, stale-while-revalidate=999");
                return reply(200, &[control, ("age", "100")], "old");
            }
            gate.passed().await;
            reply(200, &[FOR_AN_HOUR], "new")
        }
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    for _ in 0..5 {
        assert_eq!(rig.get("/a").send().await.text(), "old");
    }
    gate.open();
    eventually("the new copy is in", async || rig.get("/a").send().await.text() == "new").await;
    assert_eq!(origin.count("/a"), 2);
}

#[tokio::test]
async fn a_304_renews_a_copy_but_its_cookie_is_for_one_client() {
    let origin = Origin::start(async |request| {
        match (field(&request, "if-none-match").len(), request.uri().path()) {
            (0, _) => reply(200, &[("cache-control", "max-age=0"), ("etag", "\"a\"")], "body"),
            (_, "/plain") => reply(304, &[FOR_AN_HOUR], ""),
            _ => reply(304, &[FOR_AN_HOUR, ("set-cookie", "a=1")], ""),
        }
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    for (path, cookie, last) in [("/plain", "", "memory"), ("/cookie", "a=1", "origin")] {
        rig.get(path).send().await;
        let renewed = rig.get(path).send().await;
        assert_eq!((renewed.text(), renewed.header("set-cookie")), ("body".into(), cookie.into()));
        let next = rig.get(path).send().await;
        assert_eq!((source(&next), next.header("set-cookie")), (last.into(), String::new()));
    }
}

#[tokio::test]
async fn a_services_keys_set_lifetimes_and_shape_the_key() {
    let origin = obedient().await;
    let keys = r#"
        error_ttl = "1h"
        ignore_query = ["utm_*"]
        honor_client_no_cache = true
        ttl_overrides = [{ path = "*.css", ttl = "1h" }]"#;
    let rig = Rig::start(&origin.url(), keys).await;
    let sources = async |first: crate::support::Fetch, second: crate::support::Fetch| {
        [source(&first.send().await), source(&second.send().await)]
    };
    assert_eq!(sources(rig.get("/a.css?utm_x=1"), rig.get("/a.css")).await, ["origin", "memory"]);
    assert_eq!(sources(rig.get("/a.js"), rig.get("/a.js")).await, ["pass", "pass"]);
    let missing = rig.get("/missing").header("status", "404");
    assert_eq!(sources(missing.clone(), missing).await, ["origin", "memory"]);
    let forced = rig.get("/a.css").header("cache-control", "no-cache");
    assert_eq!(sources(forced, rig.get("/a.css")).await, ["origin", "memory"]);
    let only_stored = rig.get("/b.css").header("cache-control", "only-if-cached");
    assert_eq!((only_stored.send().await.status, origin.count("/b.css")), (504, 0));
}

#[tokio::test]
async fn credentials_neither_get_nor_replace_what_anonymous_clients_share() {
    let origin =
        Origin::start(async |request| reply(200, &[FOR_AN_HOUR], field(&request, "authorization")))
            .await;
    let rig = Rig::start(&origin.url(), "").await;
    for _ in 0..2 {
        assert_eq!(rig.get("/a").header("authorization", "alice").send().await.text(), "alice");
        assert_eq!(rig.get("/a").send().await.text(), "");
    }
    assert_eq!(origin.count("/a"), 3);
}
