//! Large objects, and ranges of them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use parking_lot::Mutex;

use super::rig::{FOR_AN_HOUR, MIB, Rig, field, file, read_some, source};
use crate::support::{Origin, Reply, noise, reply};

const TAGGED: [(&str, &str); 2] = [FOR_AN_HOUR, ("etag", "\"a\"")];
/// Too small for the objects that are sent through it.
const TINY_CACHE: &str = r#"cache = { memory = "4MiB", disk = "0" }"#;

async fn file_server(headers: &'static [(&str, &str)], body: &Bytes) -> Origin {
    let body = body.clone();
    Origin::start(move |request| std::future::ready(file(&request, headers, &body))).await
}

/// Asks for `span`, and checks that exactly that comes.
async fn expect_range(rig: &Rig, path: &str, body: &Bytes, span: Range<usize>) -> Reply {
    let bytes = format!("{}-{}", span.start, span.end - 1);
    let reply = rig.get(path).header("range", &format!("bytes={bytes}")).send().await;
    assert_eq!(reply.status, 206, "{bytes}");
    assert_eq!(reply.header("content-range"), format!("bytes {bytes}/{}", body.len()));
    assert!(reply.body == body[span], "{bytes}");
    reply
}

async fn fetched(rig: &Rig) -> usize {
    rig.metric("waypost_upstream_bytes_total", &[("upstream", "origin")]).await as usize
}

#[tokio::test]
async fn a_seek_into_a_cold_object_fetches_only_its_slices_and_no_slice_comes_twice() {
    let body = noise(1, 20 * MIB + 5);
    let origin = file_server(&TAGGED, &body).await;
    let rig = Rig::start(&origin.url(), "").await;
    expect_range(&rig, "/a", &body, 9 * MIB - 10..9 * MIB + 10).await;
    let hit = expect_range(&rig, "/a", &body, 8 * MIB..10 * MIB).await;
    assert_eq!((source(&hit), fetched(&rig).await), ("memory".into(), 2 * MIB));
    let partial = expect_range(&rig, "/a", &body, 15 * MIB..15 * MIB + 1).await;
    assert_eq!(partial.header("cache-status"), "e1; fwd=partial; detail=origin");
    assert!(rig.get("/a").send().await.body == body);
    assert_eq!(fetched(&rig).await, body.len());
}

#[tokio::test]
async fn any_range_is_right_whatever_the_origin_supports() {
    let body = noise(2, 5 * MIB + 77);
    let served = body.clone();
    let origin = Origin::start(move |mut request| {
        let kind = request.uri().path().to_owned();
        let range = field(&request, "range");
        if kind.contains("rangeless") {
            request.headers_mut().remove("range");
        } else if let Some((first, _)) = range.trim_start_matches("bytes=").split_once('-')
            && kind.contains("stingy")
        {
            let short = format!("bytes={first}-{}", first.parse::<usize>().unwrap() + 700_000);
            request.headers_mut().insert("range", short.parse().unwrap());
        }
        let headers = match kind.as_str() {
            "/private" => &[("cache-control", "private")][..],
            kind if kind.contains("untagged") => &TAGGED[..1],
            _ => &TAGGED,
        };
        std::future::ready(file(&request, headers, &served))
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    let mut random = fastrand::Rng::with_seed(2);
    for path in ["/plain", "/untagged", "/rangeless", "/rangeless-untagged", "/stingy", "/private"]
    {
        for _ in 0..12 {
            let start = random.usize(..body.len());
            let end = body.len().min(start + random.usize(1..2 * MIB));
            expect_range(&rig, path, &body, start..end).await;
        }
        let tail = rig.get(&format!("{path}?cold")).header("range", "bytes=-100").send().await;
        assert!(tail.status == 206 && tail.body == body[body.len() - 100..], "{path}");
        assert!(rig.get(path).send().await.body == body, "{path}");
    }
    assert!(origin.count("/rangeless") <= 2, "an origin without ranges is read once, to the end");
}

#[tokio::test]
async fn if_range_and_ranges_past_the_end_follow_the_stored_object() {
    let body = noise(3, 1000);
    let origin = file_server(&TAGGED, &body).await;
    let rig = Rig::start(&origin.url(), "").await;
    let beyond = rig.get("/a").header("range", "bytes=5000000-").send().await;
    assert_eq!((beyond.status, beyond.header("content-range")), (416, "bytes */1000".into()));
    let ask = async |range, tag| {
        rig.get("/a").header("range", range).header("if-range", tag).send().await
    };
    assert_eq!(ask("bytes=10-", "\"old\"").await.body, body);
    assert_eq!(ask("bytes=10-", "\"a\"").await.body, body[10..]);
    assert_eq!(ask("bytes=1000-", "\"a\"").await.status, 416);
    assert_eq!(ask("bytes=0-1,5-6", "\"a\"").await.body, body);
    assert_eq!(origin.count("/a"), 2);
}

#[tokio::test]
async fn no_client_gets_bytes_of_two_versions() {
    let (old, new) = (noise(4, 4 * MIB), noise(5, 4 * MIB));
    let current = Arc::new(Mutex::new(("\"old\"", old.clone())));
    let served = current.clone();
    let origin = Origin::start(move |request| {
        let (tag, body) = &*served.lock();
        std::future::ready(file(&request, &[FOR_AN_HOUR, ("etag", tag)], body))
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    for path in ["/whole", "/seek"] {
        expect_range(&rig, path, &old, 0..10).await;
    }
    *current.lock() = ("\"new\"", new.clone());

    assert!(rig.get("/whole").try_send().await.is_err());
    assert!(rig.get("/whole").send().await.body == new);
    // Nothing has been sent yet when the change shows, so this client gets the new version.
    assert_eq!(expect_range(&rig, "/seek", &new, 2 * MIB..3 * MIB).await.header("etag"), "\"new\"");
    expect_range(&rig, "/seek", &new, 0..10).await;
}

#[tokio::test]
async fn a_stalled_client_holds_up_nobody_and_later_gets_the_rest() {
    let body = noise(6, 48 * MIB);
    let origin = file_server(&TAGGED, &body).await;
    let rig = Rig::with_edge(&origin.url(), "", TINY_CACHE).await;
    let mut slow = rig.get("/a").open().await.unwrap().into_body();
    let mut received = read_some(&mut slow, 1).await;
    assert!(rig.get("/a").send().await.body == body);
    received.extend_from_slice(&slow.collect().await.unwrap().to_bytes());
    assert!(received == body);
}

#[tokio::test]
async fn a_body_larger_than_the_cache_passes_without_validators_or_a_length() {
    let body = noise(7, 24 * MIB);
    let served = body.clone();
    let origin = Origin::start(move |_| {
        let chunks = futures_util::stream::iter([Ok::<_, std::io::Error>(served.clone())]);
        std::future::ready(reply(200, &[FOR_AN_HOUR], axum::body::Body::from_stream(chunks)))
    })
    .await;
    let rig = Rig::with_edge(&origin.url(), "", TINY_CACHE).await;
    for _ in 0..2 {
        assert!(rig.get("/a").send().await.body == body);
    }
}

#[tokio::test]
async fn a_download_that_is_given_up_stops_being_fetched() {
    let body = noise(8, 96 * MIB);
    let origin = file_server(&TAGGED, &body).await;
    let rig = Rig::start(&origin.url(), "").await;
    let mut download = rig.get("/a").open().await.unwrap().into_body();
    read_some(&mut download, MIB).await;
    drop(download);
    rig.fills_end().await;
    assert!(fetched(&rig).await < body.len() / 2);
}
