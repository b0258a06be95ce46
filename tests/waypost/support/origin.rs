//! An origin in the test's own process, which remembers what it was asked.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::FutureExt;
use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

/// Closes its port and its connections when dropped.
pub struct Origin {
    pub address: SocketAddr,
    asked: Arc<Mutex<Vec<Parts>>>,
    _server: AbortOnDropHandle<()>,
}

impl Origin {
    pub async fn start<F>(answer: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        Self::start_at(([127, 0, 0, 1], 0).into(), answer).await
    }

    /// Answers every request with its own path and query, cacheable for an hour.
    pub async fn echo() -> Self {
        let cacheable = &[("cache-control", "max-age=3600")];
        Self::start(async |request| reply(200, cacheable, request.uri().to_string())).await
    }

    pub async fn start_at<F>(
        address: SocketAddr,
        answer: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        let asked = Arc::new(Mutex::new(Vec::new()));
        let (answer, record) = (Arc::new(answer), asked.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (head, body) = request.into_parts();
            record.lock().push(head.clone());
            answer(Request::from_parts(head, body)).map(Ok::<_, Infallible>)
        });
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let _ = stream.set_nodelay(true);
                connections.spawn(
                    http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service.clone())
                        .with_upgrades(),
                );
            }
        });
        Self { address, asked, _server: AbortOnDropHandle::new(server) }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The heads of all requests so far, oldest first.
    pub fn asked(&self) -> Vec<Parts> {
        self.asked.lock().clone()
    }

    /// How often it was asked for this path and query.
    pub fn count(&self, path: &str) -> usize {
        self.asked.lock().iter().filter(|head| head.uri == path).count()
    }
}

pub fn reply(status: u16, headers: &[(&str, &str)], body: impl Into<Body>) -> Response<Body> {
    let head = Response::builder().status(status);
    let head = headers.iter().fold(head, |head, (name, value)| head.header(*name, *value));
    head.body(body.into()).unwrap()
}

/// Bytes that differ everywhere, and are the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}
