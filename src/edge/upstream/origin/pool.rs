//! Connections to one origin.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{Request, Response, Uri};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::Builder;
use tokio::time::timeout;
use tower_service::Service;

use super::connector::Connector;
use super::upload::Upload;
use crate::edge::upstream::failure::{Failure, MAX_FIELDS, MAX_HEAD_BYTES};
use crate::keepalive::{Connections, Reuse};
use crate::node::http::BoxError;

const MAX_IDLE: usize = 256;

type Streamed = UnsyncBoxBody<Bytes, BoxError>;
type Outgoing = Either<Full<Bytes>, Streamed>;

pub struct Pool {
    connector: Connector,
    connections: Connections<Outgoing>,
    timeout: Duration,
}

impl Pool {
    pub fn new(connector: &Connector, timeout: Duration) -> Self {
        let mut settings = Builder::new();
        settings
            .max_buf_size(MAX_HEAD_BYTES)
            .max_headers(MAX_FIELDS)
            // Old servers send both, and a gateway is to mend them (RFC 9112, section 5).
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true);
        Self {
            connector: connector.clone(),
            connections: Connections::new(settings, MAX_IDLE),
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
        match upload {
            Upload::Held(bytes) => self.send_held(request, bytes, is_doubted).await,
            Upload::Streamed(body) => {
                self.send_streamed(request, body.boxed_unsync(), is_doubted).await
            }
        }
    }

    async fn send_held(
        &self,
        request: Request<()>,
        body: Bytes,
        is_doubted: bool,
    ) -> Result<Response<Incoming>, Failure> {
        let with_body = |request: Request<()>| request.map(|()| Either::Left(body.clone().into()));
        let exchange = async {
            match self.exchange(with_body(request.clone()), is_doubted).await {
                // The origin may have closed an idle connection just as it was used again, and the
                // others may be just as dead.
                Err(Failure::Connection(_)) if request.method().is_idempotent() => {
                    self.exchange(with_body(request), true).await
                }
                answer => answer,
            }
        };
        timeout(self.timeout, exchange).await.map_err(|_| Failure::TimedOut)?
    }

    /// An upload may take any time, so long as it moves.
    async fn send_streamed(
        &self,
        request: Request<()>,
        body: Streamed,
        is_doubted: bool,
    ) -> Result<Response<Incoming>, Failure> {
        let frames = Arc::new(AtomicU64::new(0));
        let counted = frames.clone();
        let body = body.map_frame(move |frame| {
            counted.fetch_add(1, Relaxed);
            frame
        });
        let mut answer =
            pin!(self.exchange(request.map(|()| Either::Right(body.boxed_unsync())), is_doubted));
        loop {
            let before = frames.load(Relaxed);
            match timeout(self.timeout, &mut answer).await {
                Ok(answer) => return answer,
                Err(_) if frames.load(Relaxed) == before => return Err(Failure::TimedOut),
                Err(_) => {}
            }
        }
    }

    async fn exchange(
        &self,
        mut request: Request<Outgoing>,
        connects_anew: bool,
    ) -> Result<Response<Incoming>, Failure> {
        let target =
            request.uri().path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
        let url = std::mem::replace(request.uri_mut(), Uri::from(target));
        let reused = if connects_anew {
            Reuse::Unsent(request)
        } else {
            self.connections.reuse(request).await
        };
        let answer = match reused {
            Reuse::Sent(answer) => answer,
            Reuse::Unsent(request) => {
                let stream = self.connector.clone().call(url).await;
                let stream = stream.map_err(|error| Failure::unconnected(&*error))?;
                // Boxed, since most requests have no need of the room.
                Box::pin(self.connections.begin(stream, request)).await
            }
        };
        answer.map_err(|error| Failure::unanswered(&error))
    }
}
