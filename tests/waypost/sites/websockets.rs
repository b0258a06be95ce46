//! WebSockets, as far as the edge sees them: a handshake, and then bytes.

use http::Request;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy, split};
use tokio::net::TcpStream;

use crate::cache::rig::{FOR_AN_HOUR, Rig, field};
use crate::origins::{read_to, send};
use crate::support::{Cdn, Origin, assert_full, eventually, reply};

const UPGRADE: &str =
    "connection: keep-alive, Upgrade\r\nupgrade: WebSocket\r\nsec-websocket-key: a\r\n";

async fn echo(limits: &str) -> (Origin, Rig) {
    let origin = Origin::start(async |request: Request<Incoming>| {
        if field(&request, "upgrade").is_empty() {
            return reply(200, &[FOR_AN_HOUR], "page");
        }
        let accept = field(&request, "sec-websocket-key");
        tokio::spawn(async {
            let (mut from, mut to) =
                split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            copy(&mut from, &mut to).await
        });
        reply(
            101,
            &[
                ("connection", "upgrade"),
                ("upgrade", "websocket"),
                ("sec-websocket-accept", &accept),
            ],
            "",
        )
    })
    .await;
    let mut rig =
        Rig::describe(&origin.url(), "[[service.rule]]\npaths = '/closed'\ndeny = true", "");
    rig.0.tables(&format!("[limits]\n{limits}\n[routing]\nttl = 0")).start_all().await;
    (origin, rig)
}

async fn open(rig: &Rig) -> TcpStream {
    let mut stream = send(rig, "GET / HTTP/1.1", UPGRADE).await;
    stream.write_all(b"early.").await.unwrap();
    let head = read_to(&mut stream, "early.").await;
    assert!(
        ["HTTP/1.1 101", "upgrade: websocket", "sec-websocket-accept: a", "\r\n\r\nearly."]
            .iter()
            .all(|it| head.contains(it)),
        "{head}"
    );
    stream
}

#[tokio::test]
async fn a_websocket_goes_past_a_stored_page_outlives_a_reload_and_holds_up_no_stop() {
    let (origin, mut rig) = echo("").await;
    rig.get("/").send().await;
    let mut stream = open(&rig).await;
    rig.0.replace(&origin.url(), "http://127.0.0.1:9");
    assert!(rig.0.reload("e1").await);
    stream.write_all(b"later.").await.unwrap();
    assert_eq!(read_to(&mut stream, ".").await, "later.");
    eventually("its bytes are counted", async || {
        rig.metric("waypost_cache_sent_bytes_total", &[("result", "pass")]).await == 12.0
    })
    .await;
    rig.0.stop("e1").await;
}

#[tokio::test]
async fn a_websocket_counts_as_a_connection_until_it_is_cut_as_idle() {
    let (_origin, rig) = echo("connections = 1\nidle_timeout = '3s'").await;
    let mut stream = open(&rig).await;
    assert_full(rig.0.address("e1", Cdn::HTTP)).await;
    assert_eq!(read_to(&mut stream, "never").await, "");
    eventually("there is room again", async || {
        rig.get("/").try_send().await.is_ok_and(|it| it.status == 200)
    })
    .await;
}

#[tokio::test]
async fn no_upgrade_gets_past_a_rule_and_no_other_protocol_past_the_edge() {
    let (_origin, rig) = echo("").await;
    assert!(
        read_to(&mut send(&rig, "GET /closed HTTP/1.1", UPGRADE).await, "\r\n")
            .await
            .contains("403")
    );
    assert_eq!(
        rig.get("/").header("connection", "upgrade").header("upgrade", "h2c").send().await.text(),
        "page"
    );
}
