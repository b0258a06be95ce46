//! An edge with one service, and origins that a test can hold up or break.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::task::AbortOnDropHandle;

use crate::support::{Cdn, Fetch, Reply, eventually, reply};

pub const MIB: usize = 1 << 20;
pub const FOR_AN_HOUR: (&str, &str) = ("cache-control", "max-age=3600");

/// The edge `e1` with the service `site`.
pub struct Rig(pub Cdn);

impl Rig {
    pub async fn start(origin: &str, service_keys: &str) -> Self {
        Self::with_edge(origin, service_keys, "").await
    }

    pub async fn with_edge(origin: &str, service_keys: &str, edge_keys: &str) -> Self {
        let mut rig = Self::describe(origin, service_keys, edge_keys);
        rig.0.start_all().await;
        rig
    }

    pub fn describe(origin: &str, service_keys: &str, edge_keys: &str) -> Self {
        let mut cdn = Cdn::new();
        cdn.region("eu", "").edge("e1", "eu", edge_keys).service("site", origin, service_keys);
        Self(cdn)
    }

    pub fn get(&self, path: &str) -> Fetch {
        self.0.fetch("e1", "site", path)
    }

    /// Starts the requests, and returns when the edge has all their connections.
    pub async fn crowd(
        &self,
        requests: impl IntoIterator<Item = Fetch>,
    ) -> Vec<JoinHandle<anyhow::Result<Reply>>> {
        let open =
            async || self.metric("waypost_http_connections", &[("listener", "client")]).await;
        let before = open().await;
        let crowd: Vec<_> = requests.into_iter().map(|it| tokio::spawn(it.try_send())).collect();
        eventually("the crowd has arrived", async || open().await >= before + crowd.len() as f64)
            .await;
        crowd
    }

    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.0.metrics("e1").await.sum(name, labels)
    }

    pub async fn fills_end(&self) {
        eventually("no fill runs", async || self.metric("waypost_cache_fills", &[]).await == 0.0)
            .await;
    }
}

/// Where the edge says that a reply came from.
pub fn source(reply: &Reply) -> String {
    reply.header("cache-status").rsplit_once("detail=").unwrap().1.into()
}

pub fn field<B>(request: &Request<B>, name: &str) -> String {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap()).into()
}

/// Holds an origin up until the test opens it.
#[derive(Clone)]
pub struct Gate(watch::Sender<bool>);

impl Gate {
    pub fn new() -> Self {
        Self(watch::Sender::new(false))
    }

    pub fn open(&self) {
        self.0.send_replace(true);
    }

    pub fn is_open(&self) -> bool {
        *self.0.borrow()
    }

    pub async fn passed(&self) {
        self.0.subscribe().wait_for(|open| *open).await.unwrap();
    }

    /// A body that stops after `first` until the gate opens. A `rest` of `None` cuts it there.
    pub fn body(&self, first: Bytes, rest: Option<Bytes>) -> Body {
        let gate = self.clone();
        let rest = stream::once(async move {
            gate.passed().await;
            rest.ok_or(io::Error::other("cut"))
        });
        Body::from_stream(futures_util::StreamExt::chain(stream::iter([Ok(first)]), rest))
    }
}

/// Reads until at least `count` bytes have come.
pub async fn read_some(body: &mut Incoming, count: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < count {
        bytes.extend(body.frame().await.unwrap().unwrap().into_data().unwrap());
    }
    bytes
}

/// Answers as a file server does, with the range that is asked for.
pub fn file<B>(request: &Request<B>, headers: &[(&str, &str)], body: &Bytes) -> Response<Body> {
    let range = field(request, "range");
    let Some((first, last)) = range.strip_prefix("bytes=").and_then(|it| it.split_once('-')) else {
        return reply(200, headers, body.clone());
    };
    let (first, end): (usize, usize) = match (first.parse(), last.parse::<usize>()) {
        (Ok(first), last) => (first, last.map_or(body.len(), |last| body.len().min(last + 1))),
        (Err(_), count) => (body.len().saturating_sub(count.unwrap()), body.len()),
    };
    if first >= end {
        return reply(416, &[("content-range", &format!("bytes */{}", body.len()))], "");
    }
    let held = format!("bytes {first}-{}/{}", end - 1, body.len());
    reply(206, &[headers, &[("content-range", &held)]].concat(), body.slice(first..end))
}

/// An origin that writes its own bytes. `answer` is told how many requests the connection has had
/// before, and `None` hangs up.
pub async fn raw_origin(
    answer: impl Fn(usize) -> Option<&'static str> + Send + Sync + 'static,
) -> (SocketAddr, AbortOnDropHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, answer) = (listener.local_addr().unwrap(), Arc::new(answer));
    let server = tokio::spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            let (mut lines, answer) = (BufReader::new(stream).lines(), answer.clone());
            connections.spawn(async move {
                for earlier in 0.. {
                    while !lines.next_line().await.ok()??.is_empty() {}
                    lines.get_mut().write_all(answer(earlier)?.as_bytes()).await.ok()?;
                }
                Some(())
            });
        }
    });
    (address, AbortOnDropHandle::new(server))
}
