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
use hyper_util::client::legacy::{self};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::time::timeout;

use super::connector::Connector;
use super::upload::Upload;
use crate::edge::upstream::failure::{Failure, MAX_FIELDS, MAX_HEAD_BYTES};
use crate::node::http::BoxError;

const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const POOL_IDLE_PER_ORIGIN: usize = 256;

type Streamed = UnsyncBoxBody<Bytes, BoxError>;
type Client = legacy::Client<Connector, Either<Full<Bytes>, Streamed>>;

pub struct Pool {
    pooled: Client,
    /// For second tries: the pool's other connections may be just as dead.
    fresh: Client,
    timeout: Duration,
}

impl Pool {
    pub fn new(connector: &Connector, timeout: Duration) -> Self {
        Self {
            pooled: client(connector, POOL_IDLE_PER_ORIGIN),
            fresh: client(connector, 0),
            timeout,
        }
    }

    /// Returns once the head is in. With `is_doubted` it does not wait on an idle connection.
    pub async fn send(
        &self,
        request: Request<()>,
        upload: Upload,
        is_doubted: bool,
    ) -> Result<Response<Incoming>, Failure> {
        let client = if is_doubted { &self.fresh } else { &self.pooled };
        match upload {
            Upload::Held(bytes) => self.send_held(client, request, bytes).await,
            Upload::Streamed(body) => {
                self.send_streamed(client, request, body.boxed_unsync()).await
            }
        }
    }

    async fn send_held(
        &self,
        client: &Client,
        request: Request<()>,
        body: Bytes,
    ) -> Result<Response<Incoming>, Failure> {
        let with_body = |request: Request<()>| request.map(|()| Either::Left(body.clone().into()));
        let exchange = async {
            let answer = client.request(with_body(request.clone())).await;
            match answer.map_err(|error| Failure::unanswered(&error)) {
                // The origin may have closed an idle connection just as it was used again.
                Err(Failure::Connection(_)) if request.method().is_idempotent() => self
                    .fresh
                    .request(with_body(request))
                    .await
                    .map_err(|error| Failure::unanswered(&error)),
                answer => answer,
            }
        };
        timeout(self.timeout, exchange).await.map_err(|_| Failure::TimedOut)?
    }

    /// An upload may take any time, so long as it moves.
    async fn send_streamed(
        &self,
        client: &Client,
        request: Request<()>,
        body: Streamed,
    ) -> Result<Response<Incoming>, Failure> {
        let frames = Arc::new(AtomicU64::new(0));
        let counted = frames.clone();
        let body = body.map_frame(move |frame| {
            counted.fetch_add(1, Relaxed);
            frame
        });
        let mut answer = client.request(request.map(|()| Either::Right(body.boxed_unsync())));
        loop {
            let before = frames.load(Relaxed);
            match timeout(self.timeout, &mut answer).await {
                Ok(answer) => return answer.map_err(|error| Failure::unanswered(&error)),
                Err(_) if frames.load(Relaxed) == before => return Err(Failure::TimedOut),
                Err(_) => {}
            }
        }
    }
}

fn client(connector: &Connector, idle: usize) -> Client {
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .pool_max_idle_per_host(idle)
        .http1_max_buf_size(MAX_HEAD_BYTES)
        .http1_max_headers(MAX_FIELDS)
        // Old servers send both, and a gateway is to mend them (RFC 9112, section 5).
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .build(connector.clone())
}
