//! Widening a range to slices, and joining slices, never changes what a client gets.

use super::site;
use crate::cache::rig::{FOR_AN_HOUR, MIB, field, file};
use crate::support::{noise, reply};

const SIZE: usize = 3 * MIB + 500;
const TAGGED: [(&str, &str); 2] = [FOR_AN_HOUR, ("etag", "\"1\"")];

#[tokio::test]
async fn a_valid_range_is_served_however_the_origin_treats_wider_ones() {
    let body = noise(1, SIZE);
    let whole = body.clone();
    let (_origin, rig) = site("", move |_, request| {
        let range = field(&request, "range");
        let ends = range.strip_prefix("bytes=").and_then(|it| it.split_once('-'));
        let [first, last] = ends.map_or([0; 2], |(a, b)| [a, b].map(|it| it.parse().unwrap_or(0)));
        let mut response = file(&request, &TAGGED, &whole);
        match request.uri().path() {
            "/says-length" if last >= SIZE => {
                reply(416, &[("content-range", &format!("bytes */{SIZE}"))], "")
            }
            "/says-nothing" if last >= SIZE => reply(416, &[], ""),
            "/short-only" if last > first + 1000 => reply(400, &[], ""),
            "/as-200" => {
                *response.status_mut() = http::StatusCode::OK;
                response
            }
            _ => response,
        }
    })
    .await;
    for path in ["/says-length", "/says-nothing", "/short-only", "/as-200"] {
        for at in [3 * MIB + 100, 100] {
            let part =
                rig.get(path).header("range", &format!("bytes={at}-{}", at + 99)).send().await;
            assert_eq!((part.status, part.body), (206, body.slice(at..at + 100)), "{path}");
        }
        assert!(rig.get(path).send().await.body == body, "{path}");
    }
}

#[tokio::test]
async fn a_checksum_goes_only_with_the_bytes_that_it_describes() {
    const SUMS: [&str; 3] = ["x-amz-checksum-crc32", "content-digest", "content-md5"];
    let body = noise(1, SIZE);
    let (_origin, rig) = site("", move |_, request| {
        let of = format!("of {}", field(&request, "range"));
        file(&request, &[&TAGGED[..], &SUMS.map(|name| (name, &*of))].concat(), &body)
    })
    .await;
    let sums = async |path, range| {
        let reply = rig.get(path).header("range", range).send().await;
        SUMS.map(|name| reply.header(name)).concat()
    };
    assert_eq!(
        [sums("/whole-first", "").await, sums("/whole-first", "bytes=0-9").await],
        ["ofofof", ""]
    );
    assert_eq!([sums("/part-first", "bytes=0-9").await, sums("/part-first", "").await], ["", ""]);
}

#[tokio::test]
async fn servers_that_differ_only_in_etag_give_whole_downloads_but_never_a_mixture() {
    let (same, other) = (noise(1, SIZE), noise(2, SIZE));
    let body = same.clone();
    // No two requests meet the same server.
    let (_origin, rig) = site("", move |n, request| {
        let changed = request.uri() == "/changed"
            && field(&request, "range") != format!("bytes=0-{}", MIB - 1);
        file(
            &request,
            &[FOR_AN_HOUR, ("etag", &format!("\"{n}\""))],
            if changed { &other } else { &same },
        )
    })
    .await;
    for (path, is_whole) in [("/same", true), ("/changed", false)] {
        rig.get(path).header("range", "bytes=0-9").send().await;
        let download = rig.get(path).try_send().await.ok();
        assert!(download.map(|it| it.body) == is_whole.then(|| body.clone()), "{path}");
    }
}
