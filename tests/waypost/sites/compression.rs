//! `compress`.

use std::io::Write;

use axum::body::Body;
use futures_util::stream;
use http_body_util::BodyExt;

use super::{decoded, prose};
use crate::cache::rig::{FOR_AN_HOUR, Gate, MIB, Rig, field, file, read_some, source};
use crate::origins::site;
use crate::support::{Origin, Reply, eventually, noise, reply};

const KEYS: &str = "compress = ['zstd', 'br', 'gzip']";
const TEXT: (&str, &str) = ("content-type", "text/css");
const TAG: (&str, &str) = ("etag", "\"1\"");

async fn get(rig: &Rig, path: &str, accepted: &str) -> Reply {
    rig.get(path).header("accept-encoding", accepted).send().await
}

async fn jobs(rig: &Rig) -> f64 {
    rig.metric("waypost_compressions_total", &[]).await
}

#[tokio::test]
async fn an_object_is_fetched_once_and_compressed_once_for_each_coding_even_over_a_restart() {
    for length in [5000, 5 * MIB / 2] {
        let plain = prose(1, length);
        let body = plain.clone();
        let origin = Origin::start(move |_| {
            std::future::ready(reply(
                200,
                &[FOR_AN_HOUR, TEXT, TAG, ("vary", "accept-encoding")],
                body.clone(),
            ))
        })
        .await;
        let mut rig = Rig::describe(&origin.url(), KEYS, "");
        rig.0.tables("[routing]\nttl = 0").start_all().await;
        for (accepted, coding, is_stored) in [
            ("gzip, deflate, br, zstd", "zstd", false),
            ("ZSTD;q=0.5", "zstd", true),
            ("gzip, deflate, br", "br", false),
            ("br,gzip", "br", true),
            ("gzip", "gzip", false),
            ("deflate, gzip;q=1.0, br;q=0", "gzip", true),
            ("identity", "", true),
        ] {
            let reply = get(&rig, "/", accepted).await;
            assert_eq!(
                [reply.header("content-encoding"), reply.header("vary")],
                [coding, "accept-encoding"],
                "{accepted}"
            );
            assert!(
                decoded(&reply) == plain
                    && (coding.is_empty() || reply.body.len() < length * 2 / 3),
                "{accepted}"
            );
            assert_eq!(
                reply.header("content-length") == reply.body.len().to_string(),
                is_stored,
                "{accepted}"
            );
        }
        assert_eq!((origin.asked().len(), jobs(&rig).await), (1, 3.0));
        rig.0.stop("e1").await;
        rig.0.start_all().await;
        assert!(decoded(&get(&rig, "/", "br").await) == plain);
        assert_eq!((origin.asked().len(), jobs(&rig).await), (1, 0.0));
    }
}

#[tokio::test]
async fn a_crowd_on_a_miss_shares_one_job_and_gets_bytes_before_the_origin_has_finished() {
    let (gate, plain) = (Gate::new(), prose(1, 20_000));
    let (held, body) = (gate.clone(), plain.clone());
    let origin = Origin::start(move |_| {
        std::future::ready(reply(
            200,
            &[FOR_AN_HOUR, TEXT],
            held.body(body.slice(..9000), Some(body.slice(9000..))),
        ))
    })
    .await;
    let rig = Rig::start(&origin.url(), KEYS).await;
    let mut first =
        rig.get("/").header("accept-encoding", "gzip").open().await.unwrap().into_body();
    let mut decoder = flate2::write::GzDecoder::new(Vec::new());
    while decoder.get_ref().len() < 9000 {
        decoder.write_all(&read_some(&mut first, 1).await).and_then(|()| decoder.flush()).unwrap();
    }
    let crowd = rig.crowd((0..20).map(|_| rig.get("/").header("accept-encoding", "gzip"))).await;
    drop(first);
    gate.open();
    for client in crowd {
        assert!(decoded(&client.await.unwrap().unwrap()) == plain);
    }
    assert!(decoded(&get(&rig, "/", "gzip").await) == plain);
    assert_eq!((origin.asked().len(), jobs(&rig).await), (1, 1.0));
}

#[tokio::test]
async fn tags_ranges_and_heads_never_mix_the_two_forms() {
    let (_origin, rig) =
        site(KEYS, |_, request| file(&request, &[FOR_AN_HOUR, TEXT, TAG], &prose(1, 5000))).await;
    let ask = |name, value| rig.get("/").header("accept-encoding", "br").header(name, value).send();
    let shown = |reply: &Reply| {
        format!(
            "{} {}",
            reply.status,
            ["content-encoding", "etag", "vary"].map(|name| reply.header(name)).join("|")
        )
    };
    let whole = get(&rig, "/", "br").await;
    assert_eq!(
        (shown(&whole), whole.header("accept-ranges")),
        ("200 br|W/\"1\"|Accept-Encoding".into(), "".into())
    );
    assert_eq!(shown(&get(&rig, "/", "").await), "200 |\"1\"|Accept-Encoding");
    assert_eq!(shown(&ask("if-none-match", "W/\"1\"").await), "304 |W/\"1\"|Accept-Encoding");
    let part = ask("range", "bytes=10-19").await;
    assert_eq!(
        (shown(&part), part.body),
        ("206 |\"1\"|Accept-Encoding".into(), prose(1, 5000).slice(10..20))
    );
    let resumed = rig
        .get("/")
        .header("accept-encoding", "br")
        .header("range", "bytes=10-")
        .header("if-range", "W/\"1\"")
        .send()
        .await;
    assert_eq!((resumed.status, &resumed.body), (200, &whole.body));
    let head = rig.get("/").method("HEAD").header("accept-encoding", "br").send().await;
    assert_eq!(
        (shown(&head), head.header("content-length")),
        (shown(&whole), whole.body.len().to_string())
    );
}

#[tokio::test]
async fn what_is_compressed_already_or_must_not_change_is_left_alone() {
    let (_origin, rig) = site(KEYS, |_, request| {
        let headers = match request.uri().path() {
            "/packed" => [TEXT, ("content-encoding", "gzip")],
            "/fixed" => [TEXT, ("cache-control", "no-transform")],
            _ => [("content-type", "image/png"), FOR_AN_HOUR],
        };
        reply(200, &headers, prose(1, 5000))
    })
    .await;
    for path in ["/packed", "/fixed", "/picture"] {
        assert!(get(&rig, path, "br, gzip").await.body == prose(1, 5000), "{path}");
    }
    assert_eq!(jobs(&rig).await, 0.0);
}

#[tokio::test]
async fn a_revalidation_keeps_the_compressed_form_and_a_change_under_the_same_tag_does_not() {
    let (_origin, rig) =
        site(KEYS, |n, request| match field(&request, "if-none-match").is_empty() {
            true => reply(200, &[("cache-control", "no-cache"), TEXT, TAG], prose(n as u64, 5000)),
            false => reply(304, &[TAG], ""),
        })
        .await;
    for _ in 0..2 {
        assert!(decoded(&get(&rig, "/", "zstd").await) == prose(0, 5000));
    }
    assert_eq!(jobs(&rig).await, 1.0);
    rig.get("/").method("POST").send().await;
    assert!(decoded(&get(&rig, "/", "zstd").await) == prose(3, 5000));
}

#[tokio::test]
async fn a_private_body_is_compressed_for_its_own_client_and_one_that_breaks_off_breaks() {
    let cut = Gate::new();
    let gate = cut.clone();
    let (_origin, rig) = site(KEYS, move |n, request| match request.uri().path() {
        "/cut" => reply(200, &[FOR_AN_HOUR, TEXT], gate.body(prose(1, 5000), None)),
        _ => reply(200, &[("cache-control", "private"), TEXT], prose(n as u64, MIB)),
    })
    .await;
    for n in 0..2 {
        let reply = get(&rig, "/", "zstd").await;
        assert!(
            source(&reply) == "pass" && reply.body.len() < MIB && decoded(&reply) == prose(n, MIB)
        );
    }
    let broken = rig.get("/cut").header("accept-encoding", "gzip").open().await.unwrap();
    cut.open();
    assert!(broken.collect().await.is_err());
    assert!(
        !rig.get("/cut")
            .header("accept-encoding", "gzip")
            .try_send()
            .await
            .is_ok_and(|it| it.status == 200)
    );
}

#[tokio::test]
async fn an_endless_body_goes_on_past_what_can_be_stored_and_stops_with_its_client() {
    let blocks: Vec<_> = (0..40).map(|seed| noise(seed, 100_000)).collect();
    let (_origin, rig) = site(KEYS, move |_, _| {
        let endless = stream::iter(blocks.clone().into_iter().cycle().map(Ok::<_, std::io::Error>));
        reply(200, &[FOR_AN_HOUR, TEXT], Body::from_stream(endless))
    })
    .await;
    let mut body = rig.get("/").header("accept-encoding", "zstd").open().await.unwrap().into_body();
    read_some(&mut body, 20 * MIB).await;
    drop(body);
    eventually("the job has let go of the fill", async || {
        rig.metric("waypost_cache_fills", &[]).await == 0.0
    })
    .await;
}
