//! What passes between client and origin.

use std::sync::Arc;

use axum::body::Body;
use http_body_util::BodyExt;
use rustls::pki_types::PrivateKeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::rig::{FOR_AN_HOUR, Gate, MIB, Rig, raw_origin, source};
use crate::support::{Cdn, Origin, get, noise, reply};

#[tokio::test]
async fn the_origin_gets_its_own_host_the_clients_address_and_nothing_hop_by_hop() {
    let answer = [FOR_AN_HOUR, ("connection", "secret"), ("secret", "1"), ("waypost-age", "0")];
    let origin = Origin::start(move |_| async move { reply(200, &answer, "") }).await;
    let rig = Rig::start(&origin.url(), "").await;
    let dropped = ["hop", "te", "x-forwarded-host", "x-original-url", "forwarded", "waypost-level"];
    let request = rig.get("/v.ism;x=1/a%2Fb//c?q=%20&q=2").header("connection", "hop");
    let request = dropped.iter().fold(request, |request, name| request.header(name, "1"));
    let request =
        request.header("x-forwarded-for", "10.0.0.1").header("accept-encoding", "deflate, GZIP");
    let reply = request.send().await;
    assert_eq!(reply.header("secret") + &reply.header("waypost-age"), "");

    let asked = &origin.asked()[0];
    assert_eq!(asked.uri, "/v.ism;x=1/a%2Fb//c?q=%20&q=2");
    assert_eq!(asked.headers["host"], origin.address.to_string());
    assert_eq!(asked.headers["via"], "1.1 cdn.test");
    assert_eq!(asked.headers["cdn-loop"], "cdn.test");
    assert_eq!(asked.headers["accept-encoding"], "gzip");
    assert!(asked.headers["x-forwarded-for"].to_str().unwrap().starts_with("127."));
    assert!(dropped.iter().all(|name| !asked.headers.contains_key(*name)));
}

#[tokio::test]
async fn a_body_streams_to_the_origin_and_back_before_it_has_ended() {
    let origin =
        Origin::start(async |request| reply(200, &[FOR_AN_HOUR], Body::new(request.into_body())))
            .await;
    let rig = Rig::start(&origin.url(), "").await;
    let mut client = TcpStream::connect(rig.0.address("e1", Cdn::HTTP)).await.unwrap();
    let head = "POST /a HTTP/1.1\r\nhost: site.cdn.test\r\ntransfer-encoding: chunked\r\n\r\n";
    client.write_all(format!("{head}4\r\nping\r\n").as_bytes()).await.unwrap();
    let mut received = Vec::new();
    while !String::from_utf8_lossy(&received).contains("\r\nping") {
        assert_ne!(client.read_buf(&mut received).await.unwrap(), 0);
    }

    for (method, size) in [("PUT", 100), ("PUT", 3 * MIB), ("GET", 100)] {
        let reply = rig.get("/b").method(method).body(noise(1, size)).send().await;
        assert!(reply.body == noise(1, size) && source(&reply) == "pass");
    }
    assert_eq!(rig.get("/b").send().await.text(), "");
}

#[tokio::test]
async fn an_idempotent_request_is_sent_again_when_a_pooled_connection_closes() {
    let ok = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";
    let (address, _origin) = raw_origin(move |earlier| (earlier == 0).then_some(ok)).await;
    let rig = Rig::start(&format!("http://{address}"), "").await;
    for method in ["GET", "GET", "GET", "DELETE", "GET", "GET"] {
        assert_eq!(rig.get("/a").method(method).send().await.text(), "ok");
    }
    // Each POST uses up the pooled connection or leaves one, so some must meet it closing.
    let mut statuses = Vec::new();
    for _ in 0..6 {
        statuses.push(rig.get("/a").method("POST").send().await.status);
    }
    assert!(statuses.contains(&502), "{statuses:?}");
}

#[tokio::test]
async fn an_origin_that_speaks_no_http_gets_502() {
    let (address, _origin) = raw_origin(|_| Some("220 mail service ready\r\n")).await;
    let rig = Rig::start(&format!("http://{address}"), "").await;
    assert_eq!(rig.get("/a").send().await.status, 502);
    assert!(rig.0.log("e1").contains("the origin of `site`"));
}

#[tokio::test]
async fn a_silent_origin_gets_504_or_a_broken_transfer() {
    let origin = Origin::start(async |request| match request.uri().path() {
        "/head" => std::future::pending().await,
        _ => reply(200, &[FOR_AN_HOUR], Gate::new().body("a".into(), None)),
    })
    .await;
    let rig = Rig::start(&origin.url(), "origin_timeout = \"1s\"").await;
    let (head, body) = tokio::join!(rig.get("/head").send(), rig.get("/body").open());
    assert_eq!(head.status, 504);
    assert!(body.unwrap().collect().await.is_err());
}

#[tokio::test]
async fn an_origin_that_leads_back_to_the_edge_is_refused_as_a_loop() {
    let mut rig = Rig::describe("ORIGIN", "", "");
    let own = format!("http://{}/site", rig.0.address("e1", Cdn::HTTP));
    rig.0.replace("ORIGIN", &own).start_all().await;
    assert_eq!(rig.get("/a").send().await.status, 508);
}

#[tokio::test]
async fn a_host_that_names_no_service_gets_404() {
    let origin = Origin::echo().await;
    let rig = Rig::start(&origin.url(), "").await;
    let by_path = format!("http://{}/site/a", rig.0.address("e1", Cdn::HTTP));
    assert_eq!(get(&by_path).send().await.text(), "/a");
    assert_eq!(get(&by_path).header("host", "other.test").send().await.status, 404);
    assert_eq!(origin.asked().len(), 1);
}

#[tokio::test]
#[expect(deprecated, reason = "ring has no post-quantum key exchange")]
async fn an_https_origin_is_trusted_only_with_its_ca() {
    let plain = Origin::echo().await;
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let tls = rustls::ServerConfig::builder().with_no_client_auth();
    let tls = TlsAcceptor::from(Arc::new(
        tls.with_single_cert(vec![own.cert.der().clone()], key).unwrap(),
    ));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, behind) = (format!("https://{}", listener.local_addr().unwrap()), plain.address);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let handshake = tls.accept(stream);
            tokio::spawn(async move {
                copy_bidirectional(&mut handshake.await?, &mut TcpStream::connect(behind).await?)
                    .await
            });
        }
    });
    let mut rig = Rig::describe(&url, "origin_ca = \"ca.pem\"", "");
    rig.0.write("ca.pem", own.cert.pem());
    rig.0.service("wary", &url, "").start_all().await;
    assert_eq!(rig.get("/a").send().await.text(), "/a");
    assert_eq!(rig.0.fetch("e1", "wary", "/a").send().await.status, 502);
}
