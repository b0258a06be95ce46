//! Connections to one origin.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;
use tokio::time::timeout;

use crate::config::Service;
use crate::edge::upstream::failure::Failure;
use crate::node::http::BoxError;

const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const POOL_IDLE_PER_ORIGIN: usize = 256;
/// A longer response head is a failure.
const MAX_HEAD_BYTES: usize = 256 << 10;

type Streamed = UnsyncBoxBody<Bytes, BoxError>;
type Client = legacy::Client<HttpsConnector<HttpConnector>, Either<Full<Bytes>, Streamed>>;

pub struct Pool {
    pooled: Client,
    /// For second tries: the pool's other connections may be just as dead.
    fresh: Client,
    timeout: Duration,
}

/// The body of a request.
pub enum Upload {
    Held(Bytes),
    Streamed(Streamed),
}

impl Pool {
    pub fn new(service: &Service, tls: ClientConfig) -> Self {
        Self {
            pooled: client(service, tls.clone(), POOL_IDLE_PER_ORIGIN),
            fresh: client(service, tls, 0),
            timeout: service.cache.origin_timeout,
        }
    }

    /// Returns once the head is in.
    pub async fn send(
        &self,
        request: Request<()>,
        upload: Upload,
    ) -> Result<Response<Incoming>, Failure> {
        match upload {
            Upload::Held(bytes) => self.send_held(request, bytes).await,
            Upload::Streamed(body) => self.send_streamed(request, body).await,
        }
    }

    async fn send_held(
        &self,
        request: Request<()>,
        body: Bytes,
    ) -> Result<Response<Incoming>, Failure> {
        let with_body = |request: Request<()>| request.map(|()| Either::Left(body.clone().into()));
        let exchange = async {
            match self.pooled.request(with_body(request.clone())).await {
                // The origin may have closed an idle connection just as it was used again.
                Err(error) if !error.is_connect() && request.method().is_idempotent() => {
                    self.fresh.request(with_body(request)).await
                }
                answer => answer,
            }
        };
        let answer = timeout(self.timeout, exchange).await;
        answer.map_err(|_| Failure::TimedOut)?.map_err(|error| Failure::connection(&error))
    }

    /// An upload may take any time, so long as it moves.
    async fn send_streamed(
        &self,
        request: Request<()>,
        body: Streamed,
    ) -> Result<Response<Incoming>, Failure> {
        let frames = Arc::new(AtomicU64::new(0));
        let counted = frames.clone();
        let body = body.map_frame(move |frame| {
            counted.fetch_add(1, Relaxed);
            frame
        });
        let mut answer = self.pooled.request(request.map(|()| Either::Right(body.boxed_unsync())));
        loop {
            let before = frames.load(Relaxed);
            match timeout(self.timeout, &mut answer).await {
                Ok(answer) => return answer.map_err(|error| Failure::connection(&error)),
                Err(_) if frames.load(Relaxed) == before => return Err(Failure::TimedOut),
                Err(_) => {}
            }
        }
    }
}

fn client(service: &Service, tls: ClientConfig, idle: usize) -> Client {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(service.cache.connect_timeout));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .pool_max_idle_per_host(idle)
        .http1_max_buf_size(MAX_HEAD_BYTES)
        .build(connector.enable_http1().wrap_connector(tcp))
}
