//! `origin_host` and `backup_origins`.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;

use http_body_util::BodyExt;

use crate::cache::rig::{FOR_AN_HOUR, Gate, MIB, Rig, field, file, raw_origin, read_some};
use crate::support::{Cdn, Origin, eventually, noise, reply};

const NOBODY: &str = "http://127.0.0.1:9";

async fn before(first: &str, backup: &Origin, keys: &str) -> Rig {
    Rig::start(first, &format!("backup_origins = ['{}']\n{keys}", backup.url())).await
}

async fn mirror() -> Origin {
    Origin::start(async |request| {
        reply(200, &[], [b"backup", &*request.collect().await.unwrap().to_bytes()].concat())
    })
    .await
}

#[tokio::test]
async fn the_origin_is_asked_by_its_given_name_in_tls_and_in_host() {
    let origin =
        Origin::start(async |_| reply(302, &[("location", "https://site.cdn.test/b")], "")).await;
    // An edge that knows only that name stands in for a server with many sites.
    let mut server = Rig::describe(&origin.url(), "", "");
    let trust = server.0.certify("site", "");
    server.0.start_all().await;
    let url = format!("https://{}", server.0.address("e1", Cdn::HTTPS));
    let mut cdn = Cdn::new();
    cdn.write("ca.pem", trust.pem);
    cdn.replace("cdn.test", "front.test").region("eu", "").edge("e1", "eu", "");
    cdn.service("named", &url, "origin_ca = 'ca.pem'\norigin_host = 'site.cdn.test'")
        .service("bare", &url, "origin_ca = 'ca.pem'")
        .start_all()
        .await;
    let get = async |host| cdn.fetch("e1", "", "/a").header("host", host).send().await;
    assert_eq!(get("named.front.test").await.header("location"), "http://named.front.test/b");
    assert_eq!(get("bare.front.test").await.status, 502);
}

#[tokio::test]
async fn any_request_goes_to_the_backup_if_the_first_takes_no_connection() {
    let backup = mirror().await;
    let rig = before(NOBODY, &backup, "").await;
    let upload = noise(1, MIB);
    assert!(rig.get("/").method("POST").body(upload.clone()).send().await.body[6..] == upload);
    assert_eq!(rig.get("/").send().await.text(), "backup");
    let is_up = async |url: &str| rig.metric("waypost_origin_server_up", &[("origin", url)]).await;
    assert_eq!(
        [
            is_up(NOBODY).await,
            is_up(&backup.url()).await,
            rig.metric("waypost_origin_up", &[]).await
        ],
        [0.0, 1.0, 1.0]
    );
}

#[tokio::test]
async fn a_request_that_is_not_idempotent_is_never_sent_twice() {
    for answer in [None, Some("HTTP/1.1 503 No\r\ncontent-length: 0\r\n\r\n")] {
        let ((first, _server), backup) = (raw_origin(move |_| answer).await, mirror().await);
        let rig = before(&format!("http://{first}"), &backup, "").await;
        assert_eq!(
            rig.get("/").method("POST").send().await.status,
            if answer.is_some() { 503 } else { 502 }
        );
        assert!(backup.asked().is_empty());
        assert_eq!(rig.get("/").method("DELETE").send().await.text(), "backup");
    }
}

#[tokio::test]
async fn a_server_that_fails_is_left_out_until_a_trial_on_the_side_succeeds() {
    for trouble in [503, 0] {
        let status = Arc::new(AtomicU16::new(trouble));
        let now = status.clone();
        let first = Origin::start(move |_| {
            let status = now.load(SeqCst);
            async move {
                if status == 0 { std::future::pending().await } else { reply(status, &[], "first") }
            }
        })
        .await;
        let backup = mirror().await;
        let rig = before(&first.url(), &backup, "origin_timeout = '2s'").await;
        let asked = |method| first.asked().iter().filter(|head| head.method == method).count();
        eventually("there has been a trial", async || {
            assert_eq!(rig.get("/").send().await.text(), "backup");
            asked("HEAD") > 0
        })
        .await;
        assert_eq!(asked("GET"), if trouble == 0 { 1 } else { 3 });
        status.store(200, SeqCst);
        eventually("it is back", async || rig.get("/").send().await.text() == "first").await;
    }
}

#[tokio::test]
async fn a_body_that_breaks_off_is_finished_from_the_backup_only_if_it_is_the_same() {
    let (whole, other) = (noise(1, 3 * MIB), noise(2, 3 * MIB));
    let private = ("cache-control", "private");
    for (lifetime, tags, theirs, range) in [
        (FOR_AN_HOUR, ["\"a\""; 2], &whole, "bytes=1500000-3145727"),
        (FOR_AN_HOUR, ["\"a\"", "\"b\""], &whole, "bytes=0-3145727"),
        (FOR_AN_HOUR, ["W/\"a\""; 2], &whole, ""),
        (private, ["\"a\"", "\"b\""], &whole, ""),
        (private, ["W/\"a\""; 2], &other, ""),
    ] {
        let (gate, part, copy) = (Gate::new(), whole.slice(..1_500_000), theirs.clone());
        let first = Origin::start(move |_| {
            std::future::ready(reply(
                200,
                &[lifetime, ("etag", tags[0]), ("content-length", "3145728")],
                gate.body(part.clone(), None),
            ))
        })
        .await;
        let backup = Origin::start(move |request| {
            std::future::ready(file(&request, &[lifetime, ("etag", tags[1])], &copy))
        })
        .await;
        let rig = before(&first.url(), &backup, "").await;
        let mut body = rig.get("/").open().await.unwrap().into_body();
        let mut got = read_some(&mut body, 1_500_000).await;
        drop(first);
        match body.collect().await {
            Ok(rest) => got.extend(rest.to_bytes()),
            Err(_) => assert!(*theirs == other, "{lifetime:?} {tags:?} broke"),
        }
        assert!(
            (got == whole) == (*theirs == whole) && whole.starts_with(&got),
            "{lifetime:?} {tags:?}"
        );
        let last = http::Request::from_parts(backup.asked().pop().unwrap(), ());
        assert_eq!(field(&last, "range"), range, "{lifetime:?} {tags:?}");
    }
}
