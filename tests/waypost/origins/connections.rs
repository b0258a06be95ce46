//! Interim responses, uploads, streams, and clients that leave or only half do.

use std::convert::Infallible;
use std::process::Command;
use std::sync::Arc;

use axum::body::Body;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::{TcpListener, TcpStream};

use super::{read_to, send, site};
use crate::cache::rig::{FOR_AN_HOUR, Gate, MIB, Rig, field, raw_origin};
use crate::support::{Cdn, Origin, eventually, noise, reply, run};

const HINTED: &str = "HTTP/1.1 102 Processing\r\n\r\n\
    HTTP/1.1 103 Early Hints\r\nlink: </base/a.css>; rel=preload\r\n\r\n\
    HTTP/1.1 200 OK\r\ncache-control: max-age=60\r\ncontent-length: 4\r\n\r\npage";

#[tokio::test]
async fn interim_responses_come_down_the_tree_to_the_client_that_caused_them_and_are_not_stored() {
    let (origin, _running) = raw_origin(|_| Some(HINTED)).await;
    let mut rig = Rig::describe(&format!("http://{origin}/base"), "", "");
    rig.0.edge("e2", "eu", "").tables("[peering]\ntimeout = '30s'").start_all().await;
    let ask = async |line: String| read_to(&mut send(&rig, &line, "").await, "page").await;
    let mut through_parent = 0;
    for n in 0..10 {
        let miss = ask(format!("GET /{n} HTTP/1.1")).await;
        let interims = "HTTP/1.1 102 Processing\r\n\r\n\
            HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\nHTTP/1.1 200";
        assert!(miss.starts_with(interims), "{miss}");
        through_parent += usize::from(miss.contains("detail=peer"));
        let hit = ask(format!("GET /{n} HTTP/1.1")).await;
        assert!(hit.starts_with("HTTP/1.1 200") && !hit.contains("a.css"), "{hit}");
    }
    assert!(through_parent > 0);
    assert!(ask("GET /old HTTP/1.0".into()).await.starts_with("HTTP/1.0 200"));
}

#[tokio::test]
#[ignore = "needs curl with HTTP/2"]
async fn over_http2_hints_arrive_uploads_have_a_length_and_large_bodies_are_whole() {
    let (hinting, _running) = raw_origin(|_| Some(HINTED)).await;
    let echo = Origin::start(async |request| {
        let length = field(&request, "content-length");
        let body = request.into_body().collect().await.unwrap().to_bytes();
        reply(200, &[("x-length", &length)], body)
    })
    .await;
    let mut rig = Rig::describe(&echo.url(), "", "");
    let cdn = &mut rig.0;
    let made = rcgen::generate_simple_self_signed(["*.cdn.test".into()]).unwrap();
    cdn.write("key.pem", made.signing_key.serialize_pem());
    let root = cdn.write("cert.pem", made.cert.pem());
    cdn.tables("[tls]\ncertificates = [{ cert = 'cert.pem', key = 'key.pem' }]");
    cdn.service("hinted", &format!("http://{hinting}/base"), "").start_all().await;
    let curl = async |service: &str, options: &[&str]| {
        let host = format!("{service}.cdn.test:{}", Cdn::HTTPS);
        let mut curl = Command::new("curl");
        curl.args(["-q", "-si", "--http2", "--noproxy", "*", "--cacert"]).arg(&root).args(options);
        curl.args(["--resolve", &format!("{host}:{}", cdn.ip("e1")), &format!("https://{host}/")]);
        run(&mut curl).await.stdout
    };
    let hinted = curl("hinted", &[]).await;
    assert!(
        hinted.contains("HTTP/2 103 \r\nlink: </a.css>") && hinted.ends_with("page"),
        "{hinted}"
    );
    assert!(curl("site", &["-XPOST"]).await.contains("x-length: 0\r\n"));
    let large = data_encoding::HEXLOWER.encode(&noise(1, 3 * MIB));
    let upload = format!("@{}", cdn.write("large", &large).display());
    assert!(curl("site", &["--data-binary", &upload]).await.ends_with(&large));
}

#[tokio::test]
async fn an_empty_or_short_upload_reaches_the_origin_with_a_length() {
    let (_origin, rig) =
        site("", |_, request| reply(200, &[], format!("<{}>", field(&request, "content-length"))))
            .await;
    assert!(read_to(&mut send(&rig, "POST / HTTP/1.1", "").await, ">").await.ends_with("<0>"));
    let mut chunked =
        send(&rig, "POST / HTTP/1.1", "transfer-encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n").await;
    assert!(read_to(&mut chunked, ">").await.ends_with("<2>"));
}

#[tokio::test]
async fn every_uploader_gets_the_413_of_an_origin_that_hangs_up() {
    let (_origin, rig) = site("", |_, _| reply(413, &[("connection", "close")], "")).await;
    for _ in 0..20 {
        // It sends everything before it reads, as most libraries do.
        let mut upload =
            send(&rig, "PUT / HTTP/1.1", &format!("content-length: {}\r\n", 8 * MIB)).await;
        upload.write_all(&vec![0; 8 * MIB]).await.unwrap();
        assert!(read_to(&mut upload, "\r\n").await.starts_with("HTTP/1.1 413"));
    }
}

#[tokio::test]
async fn a_client_that_half_closes_gets_its_reply_and_one_that_leaves_is_let_go() {
    let ready = Gate::new();
    let gate = ready.clone();
    let origin = Origin::start(move |_| {
        let gate = gate.clone();
        async move {
            gate.passed().await;
            reply(200, &[FOR_AN_HOUR], "page")
        }
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    let mut staying = send(&rig, "GET /a HTTP/1.1", "").await;
    staying.shutdown().await.unwrap();
    let mut pipelining = send(&rig, "GET /b HTTP/1.1", "").await;
    let leaving = send(&rig, "GET /c HTTP/1.1", "").await;
    eventually("all wait", async || origin.asked().len() == 3).await;
    pipelining.write_all(b"GET /b HTTP/1.1\r\nhost: site.cdn.test\r\n\r\n").await.unwrap();
    drop(leaving);
    let open = async || rig.metric("waypost_http_connections", &[("listener", "client")]).await;
    eventually("the edge notices", async || open().await == 2.0).await;
    ready.open();
    for stream in [0, 1, 1] {
        let text = read_to([&mut staying, &mut pipelining][stream], "page").await;
        assert!(text.starts_with("HTTP/1.1 200 OK\r\n") && text.ends_with("page"), "{text}");
    }
}

#[tokio::test]
async fn an_endless_stream_ends_at_the_origin_when_its_client_leaves() {
    let streams = Arc::new(());
    let counted = Arc::downgrade(&streams);
    let (_origin, rig) = site("default_ttl = '1h'", move |_, request| {
        let open = counted.upgrade();
        let events = stream::iter(["tick"]).chain(stream::pending()).map(move |event| {
            let _ = &open;
            Ok::<_, Infallible>(event)
        });
        reply(200, &[("content-type", &request.uri().path()[1..])], Body::from_stream(events))
    })
    .await;
    for kind in ["text/event-stream", "application/x-ndjson"] {
        let mut client = send(&rig, &format!("GET /{kind} HTTP/1.1"), "").await;
        read_to(&mut client, "tick\r\n").await;
        assert_eq!(Arc::strong_count(&streams), 2);
        drop(client);
        eventually("the origin's stream ends", async || Arc::strong_count(&streams) == 1).await;
    }
}

#[tokio::test]
async fn an_origin_that_gives_each_new_connection_a_worker_is_never_left_without_one() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let answer = async |lines: &mut Lines<BufReader<TcpStream>>| {
        while !lines.next_line().await.ok()??.is_empty() {}
        lines.get_mut().write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.ok()
    };
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let mut lines = BufReader::new(stream).lines();
            answer(&mut lines).await;
            tokio::spawn(async move { while answer(&mut lines).await.is_some() {} });
        }
    });
    let rig = Rig::start(&url, "origin_timeout = '20s'").await;
    for clients in [8, 16, 32, 64, 128] {
        let replies = join_all((0..clients).map(|_| rig.get("/").method("POST").send())).await;
        assert!(replies.iter().all(|reply| reply.status == 204));
    }
}
