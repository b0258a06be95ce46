use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{ALWAYS_UP, NO_ORIGIN};
use crate::support::{Cdn, PATIENCE, eventually};

async fn router(limits: &str) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables(&format!("[limits]\n{limits}")).router("ns1", "").region("eu", "");
    cdn.edge("e1", "eu", ALWAYS_UP).service("web", NO_ORIGIN, "");
    cdn.start(&["ns1"]).await;
    cdn
}

async fn connect(cdn: &Cdn, send: &str) -> TcpStream {
    let mut stream = TcpStream::connect(cdn.address("ns1", Cdn::HTTP)).await.unwrap();
    let _ = stream.write_all(send.as_bytes()).await;
    stream
}

async fn read_until_closed(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let _ = timeout(PATIENCE, stream.read_to_end(&mut bytes)).await.expect("it stayed open");
    String::from_utf8(bytes).unwrap()
}

#[tokio::test]
async fn a_slow_head_and_an_idle_connection_are_cut_off() {
    let cdn = router("head_timeout = \"1s\"\nidle_timeout = \"2s\"").await;
    let slow = connect(&cdn, "GET / HTTP/1.1\r\nho").await;
    let idle = connect(&cdn, "GET / HTTP/1.1\r\nhost: web.cdn.test\r\n\r\n").await;
    assert_eq!(read_until_closed(slow).await, "");
    assert!(read_until_closed(idle).await.starts_with("HTTP/1.1 302"));
    let dropped = cdn
        .metrics("ns1")
        .await
        .sum("waypost_http_connections_dropped_total", &[("reason", "timeout")]);
    assert_eq!(dropped, 2.0);
}

#[tokio::test]
async fn an_oversized_head_gets_431() {
    let cdn = router("").await;
    let head =
        format!("GET / HTTP/1.1\r\nhost: web.cdn.test\r\ncookie: {}\r\n\r\n", "x".repeat(66_000));
    assert!(read_until_closed(connect(&cdn, &head).await).await.starts_with("HTTP/1.1 431"));
}

#[tokio::test]
async fn past_the_cap_a_connection_gets_503_until_another_closes() {
    let cdn = router("connections = 2\nhead_timeout = \"5m\"").await;
    let held = [connect(&cdn, "").await, connect(&cdn, "").await];
    assert!(read_until_closed(connect(&cdn, "").await).await.starts_with("HTTP/1.1 503"));
    assert_eq!(cdn.admin("ns1", "/healthz").send().await.status, 200);
    drop(held);
    let redirects = async || {
        cdn.fetch("ns1", "web", "/").try_send().await.is_ok_and(|reply| reply.status == 302)
    };
    eventually("there is room", redirects).await;
}
