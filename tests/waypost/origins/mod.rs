//! One edge before origins and clients that behave as real ones do.

mod connections;
mod fields;
mod outages;
mod ranges;
mod sessions;
mod strain;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use axum::body::Body;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::cache::rig::Rig;
use crate::support::{Cdn, Origin, PATIENCE};

const OVERRIDE: &str = "ttl_overrides = [{ path = '*', ttl = '1h' }]";

/// `answer` is told how many requests came before.
pub async fn site(
    keys: &str,
    answer: impl Fn(usize, Request<Incoming>) -> Response<Body> + Send + Sync + 'static,
) -> (Origin, Rig) {
    let count = AtomicUsize::new(0);
    let origin = Origin::start(move |request| {
        std::future::ready(answer(count.fetch_add(1, SeqCst), request))
    })
    .await;
    let rig = Rig::start(&origin.url(), keys).await;
    (origin, rig)
}

/// Sends the head of a request, with `more` fields, on a connection that the test keeps.
pub async fn send(rig: &Rig, line: &str, more: &str) -> TcpStream {
    let mut stream = TcpStream::connect(rig.0.address("e1", Cdn::HTTP)).await.unwrap();
    let head = format!("{line}\r\nhost: site.cdn.test\r\n{more}\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

/// What arrives up to `marker`, or to the end of the connection.
pub async fn read_to(stream: &mut TcpStream, marker: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(marker) {
        match timeout(PATIENCE, stream.read_u8()).await.unwrap() {
            Ok(byte) => text.push(byte.into()),
            Err(_) => break,
        }
    }
    text
}
