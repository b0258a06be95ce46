//! `tls.http3`.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::Request;
use http_body_util::BodyExt;
use quinn::crypto::rustls::QuicClientConfig;
use tokio::time::timeout;

use crate::cache::rig::{FOR_AN_HOUR, Gate, MIB, Rig, field, source};
use crate::https;
use crate::support::{Cdn, Origin, PATIENCE, Reply, Signal, assert_full, eventually, noise, reply};

struct Lab {
    rig: Rig,
    origin: Origin,
    pem: String,
    /// Holds up the second half of `/slow` and `/cut`.
    gate: Gate,
}

type Client = h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>;

impl Lab {
    async fn start(limits: &str) -> Self {
        let gate = Gate::new();
        let held = gate.clone();
        let origin = Origin::start(move |request| {
            let gate = held.clone();
            async move {
                match request.uri().path() {
                    "/slow" => reply(200, &[], gate.body("a".into(), Some("b".into()))),
                    "/cut" => reply(200, &[], gate.body("a".into(), None)),
                    "/large" => reply(200, &[FOR_AN_HOUR], noise(1, 3 * MIB)),
                    _ => {
                        let cookie = field(&request, "cookie");
                        let Ok(body) = request.collect().await else { return reply(400, &[], "") };
                        reply(200, &[("x-cookie", &cookie)], body.to_bytes())
                    }
                }
            }
        })
        .await;
        let mut rig =
            Rig::describe(&origin.url(), "[[service.rule]]\npaths = '/no'\ndeny = true", "");
        let pem = rig.0.certify("site", "http3 = true").pem;
        rig.0.tables(&format!("[limits]\n{limits}\n[routing]\nttl = 0")).start_all().await;
        Self { rig, origin, pem, gate }
    }

    async fn dial(&self) -> anyhow::Result<quinn::Connection> {
        let tls = QuicClientConfig::try_from(https::client(&self.pem, "h3")?)?;
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into())?;
        Ok(endpoint
            .connect_with(
                quinn::ClientConfig::new(Arc::new(tls)),
                self.rig.0.address("e1", Cdn::HTTPS),
                "site.cdn.test",
            )?
            .await?)
    }

    async fn client(&self) -> Client {
        client_on(self.dial().await.unwrap()).await
    }
}

async fn client_on(connection: quinn::Connection) -> Client {
    let (mut driver, client) =
        h3::client::new(h3_quinn::Connection::new(connection)).await.unwrap();
    tokio::spawn(async move { driver.wait_idle().await });
    client
}

/// `line` has the method and the path.
async fn send(
    mut client: Client,
    line: &str,
    fields: &[(&str, &str)],
    upload: Bytes,
) -> anyhow::Result<Reply> {
    let (method, path) = line.split_once(' ').unwrap();
    let request = Request::builder().method(method).uri(format!("https://site.cdn.test{path}"));
    let request =
        fields.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let exchange = async {
        let mut stream = client.send_request(request.body(())?).await?;
        if !upload.is_empty() {
            stream.send_data(upload).await?;
        }
        stream.finish().await?;
        let (head, mut body) = (stream.recv_response().await?.into_parts().0, Vec::new());
        while let Some(data) = stream.recv_data().await? {
            body.extend(data.chunk());
        }
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: body.into() })
    };
    timeout(PATIENCE, exchange).await?
}

async fn get(client: &Client, path: &str) -> anyhow::Result<Reply> {
    send(client.clone(), &format!("GET {path}"), &[], Bytes::new()).await
}

#[tokio::test]
async fn http3_is_offered_over_tls_and_meets_the_same_cache_and_rules() {
    let lab = Lab::start("").await;
    let over_tcp =
        https::fetch(lab.rig.0.address("e1", Cdn::HTTPS), "https://site.cdn.test/large", &lab.pem)
            .await
            .unwrap();
    assert_eq!(over_tcp.header("alt-svc"), format!("h3=\":{}\"; ma=86400", Cdn::HTTPS));
    assert_eq!(lab.rig.get("/no").send().await.header("alt-svc"), "");

    let client = lab.client().await;
    let hit = get(&client, "/large").await.unwrap();
    assert!(source(&hit) == "memory" && hit.body == over_tcp.body);
    let part =
        send(client.clone(), "GET /large", &[("range", "bytes=-5")], Bytes::new()).await.unwrap();
    assert_eq!((part.status, part.body), (206, hit.body.slice(3 * MIB - 5..)));
    assert_eq!(get(&client, "/%6Eo").await.unwrap().status, 403);
    let echoed =
        send(client.clone(), "POST /", &[("cookie", "a=1"), ("cookie", "b=2")], noise(2, 2 * MIB))
            .await
            .unwrap();
    assert!(echoed.body == noise(2, 2 * MIB) && echoed.header("x-cookie") == "a=1; b=2");
}

#[tokio::test]
async fn no_body_that_is_cut_short_passes_for_whole_in_either_direction() {
    let lab = Lab::start("").await;
    let client = lab.client().await;
    lab.gate.open();
    assert!(!get(&client, "/cut").await.is_ok_and(|reply| reply.status == 200));
    for stated in ["2", "9"] {
        let reply = send(client.clone(), "PUT /", &[("content-length", stated)], "abc".into())
            .await
            .unwrap();
        assert_eq!(reply.status, 400);
    }
    assert_eq!(lab.origin.count("/"), 0);
}

#[tokio::test]
async fn an_oversized_head_is_refused_before_it_is_buffered_and_a_silent_one_in_time() {
    let lab = Lab::start("head_timeout = '2s'").await;
    let connection = lab.dial().await.unwrap();
    let client = client_on(connection.clone()).await;
    get(&client, "/").await.unwrap();
    // HEADERS of a gigabyte, and of ten bytes that never come.
    for (start, code) in [(&[1, 0xBF, 0xFF, 0xFF, 0xFF][..], 0x107), (&[1, 10], 0x100)] {
        let (mut sending, _receiving) = connection.open_bi().await.unwrap();
        sending.write_all(start).await.unwrap();
        assert_eq!(
            timeout(PATIENCE, sending.stopped()).await.unwrap(),
            Ok(Some(quinn::VarInt::from_u32(code)))
        );
    }
    assert_eq!(get(&client, "/").await.unwrap().status, 200);
}

#[tokio::test]
async fn it_shares_the_cap_on_connections_and_a_stop_lets_its_transfers_finish() {
    let mut lab = Lab::start("connections = 1").await;
    let client = lab.client().await;
    let slow = tokio::spawn(async move { get(&client, "/slow").await });
    eventually("the transfer has begun", async || lab.origin.count("/slow") == 1).await;
    assert!(lab.dial().await.is_err());
    assert_full(lab.rig.0.address("e1", Cdn::HTTP)).await;

    lab.rig.0.signal("e1", Signal::SIGTERM);
    eventually("the edge has stopped accepting", async || {
        std::net::TcpStream::connect(lab.rig.0.address("e1", Cdn::HTTP)).is_err()
    })
    .await;
    lab.gate.open();
    assert_eq!(slow.await.unwrap().unwrap().text(), "ab");
    assert!(lab.rig.0.process("e1").exit().await.success());
}
