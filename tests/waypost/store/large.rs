//! An object far larger than memory.

use std::convert::Infallible;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::{EDGE, MIB, Rig};
use crate::support::{Origin, noise, reply};

const SIZE: usize = 5 << 30;
/// The object repeats this many bytes. It is odd, so that a misplaced slice shows.
const PERIOD: usize = MIB + 1;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "moves 20 GiB, and needs 6 GiB of disk"]
async fn five_gibibytes_pass_through_128_mebibytes_of_memory_in_under_400() {
    let pattern = noise(1, PERIOD);
    for ranges in [true, false] {
        let served = pattern.clone();
        let origin =
            Origin::start(move |request| std::future::ready(serve(&request, &served, ranges)));
        let mut rig = Rig::before(origin.await, "cache = { memory = '128MiB', disk = '8GiB' }");
        rig.cdn.start_all().await;
        download(&rig, &pattern).await;
        let fetches = rig.origin.count("/image");
        download(&rig, &pattern).await;
        assert_eq!(rig.origin.count("/image"), fetches, "the second download was no hit");

        let status = format!("/proc/{}/status", rig.cdn.process(EDGE).pid());
        let status = std::fs::read_to_string(status).unwrap();
        let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
        let peak = peak.parse::<usize>().unwrap() >> 10;
        println!("peak memory {peak} MiB; the origin serves ranges: {ranges}");
        assert!(peak < 400);
    }
}

async fn download(rig: &Rig, pattern: &Bytes) {
    let mut body = rig.cdn.fetch(EDGE, "static", "/image").open().await.unwrap().into_body();
    let mut offset = 0;
    while let Some(frame) = body.frame().await {
        let mut data = frame.unwrap().into_data().unwrap();
        for expected in pieces(pattern.clone(), offset, offset + data.len()) {
            assert!(data.split_to(expected.len()) == expected, "wrong bytes near {offset}");
            offset += expected.len();
        }
    }
    assert_eq!(offset, SIZE);
}

fn serve(request: &Request<Incoming>, pattern: &Bytes, ranges: bool) -> Response<Body> {
    let range = request.headers().get("range").filter(|_| ranges).map(|range| {
        let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        (first.parse().unwrap(), last.parse().map_or(SIZE, |last: usize| SIZE.min(last + 1)))
    });
    let (start, end) = range.unwrap_or((0, SIZE));
    let (length, part) = ((end - start).to_string(), format!("bytes {start}-{}/{SIZE}", end - 1));
    let mut headers =
        vec![("cache-control", "max-age=3600"), ("etag", "\"1\""), ("content-length", &length)];
    headers.extend(ranges.then_some(("accept-ranges", "bytes")));
    headers.extend(range.map(|_| ("content-range", &*part)));
    let body = stream::iter(pieces(pattern.clone(), start, end).map(Ok::<_, Infallible>));
    reply(if range.is_some() { 206 } else { 200 }, &headers, Body::from_stream(body))
}

fn pieces(pattern: Bytes, mut start: usize, end: usize) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        let piece = pattern.slice(start % PERIOD..PERIOD.min(start % PERIOD + end - start));
        start += piece.len();
        (!piece.is_empty()).then_some(piece)
    })
}
