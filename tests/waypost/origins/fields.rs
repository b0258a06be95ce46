//! CORS, long heads, and lifetimes that depend on more than `max-age`.

use super::{OVERRIDE, read_to, send, site};
use crate::cache::rig::{FOR_AN_HOUR, Rig, field, raw_origin, source};
use crate::support::reply;

const ALLOW: &str = "access-control-allow-origin";

#[tokio::test]
async fn plain_requests_never_cost_browsers_their_cors_fields_in_any_order() {
    // As S3 does, it says that it varies only to a request that has `Origin`.
    let (origin, rig) = site("", |_, request| match &*field(&request, "origin") {
        "" => reply(200, &[FOR_AN_HOUR], ""),
        page => reply(200, &[FOR_AN_HOUR, ("vary", "Origin"), (ALLOW, page)], ""),
    })
    .await;
    for (path, pages) in [("/1", ["", "a", "b"]), ("/2", ["a", "", "b"])] {
        for page in pages.repeat(2) {
            let request =
                if page.is_empty() { rig.get(path) } else { rig.get(path).header("origin", page) };
            assert_eq!(request.send().await.header(ALLOW), page);
        }
        assert_eq!(origin.count(path), 3);
    }
}

#[tokio::test]
async fn what_the_edge_makes_of_a_copy_keeps_its_cors_fields() {
    let (_origin, rig) =
        site("", |_, _| reply(200, &[FOR_AN_HOUR, ("etag", "\"1\""), (ALLOW, "*")], "font")).await;
    rig.get("/").send().await;
    for (name, value, status) in
        [("if-none-match", "\"1\"", 304), ("if-match", "\"2\"", 412), ("range", "bytes=9-", 416)]
    {
        let made = rig.get("/").header("origin", "a").header(name, value).send().await;
        assert_eq!((made.status, &*made.header(ALLOW), &*source(&made)), (status, "*", "memory"));
    }
}

#[tokio::test]
async fn a_head_of_many_fields_is_passed_on_and_past_the_limit_the_error_names_it() {
    for (count, expected) in [(110, "x-109: 1\r\n"), (1001, "over 1000 fields")] {
        let fields: String = (0..count).map(|n| format!("x-{n}: 1\r\n")).collect();
        let response = &*format!("HTTP/1.1 200 OK\r\n{fields}content-length: 0\r\n\r\n").leak();
        let (origin, _running) = raw_origin(move |_| Some(response)).await;
        let rig = Rig::start(&format!("http://{origin}"), "").await;
        let text =
            read_to(&mut send(&rig, "GET / HTTP/1.1", "connection: close\r\n").await, "\0").await;
        assert!(text.contains(expected), "{text}");
    }
}

#[tokio::test]
async fn max_age_0_revalidates_a_guessed_lifetime_but_not_a_stated_one() {
    let (_origin, rig) = site("", |n, request| {
        let said = match request.uri().path() {
            "/stated" => FOR_AN_HOUR,
            _ => ("last-modified", "wed, 01 JAN 2020 00:00:00 gmt"),
        };
        reply(200, &[said], n.to_string())
    })
    .await;
    for (path, revalidates) in [("/Packages", true), ("/stated", false)] {
        let first = rig.get(path).send().await.text();
        assert_eq!(rig.get(path).send().await.text(), first);
        let demanded = rig.get(path).header("cache-control", "max-age=0").send().await.text();
        assert_eq!(demanded != first, revalidates, "{path}");
    }
}

#[tokio::test]
async fn an_override_counts_from_arrival_whatever_the_age() {
    let (_origin, rig) = site(OVERRIDE, |_, _| reply(200, &[("age", "7200")], "")).await;
    rig.get("/").send().await;
    assert_eq!(source(&rig.get("/").send().await), "memory");
}
