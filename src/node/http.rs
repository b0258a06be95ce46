//! Serves HTTP/1.1 and HTTP/2 within stated bounds, and stops without losing a request.

use std::convert::Infallible;
use std::error::Error;
use std::io::Write;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry};
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;

use super::metrics;
use super::watchdog::{Exchange, Marks, WatchedIo};
use crate::config::Limits;

/// A longer request head gets 431.
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_STREAMS: u32 = 200;
/// How long a stopping node waits for a request that may already be on its way.
const LAST_CALL: Duration = Duration::from_millis(500);
const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\
    content-length: 21\r\n\r\ntoo many connections\n";

/// The other end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    /// IPv4 is given as such, even on a `::` listener.
    pub address: IpAddr,
    pub tls: bool,
}

/// Answers requests. It is cloned once per connection. An error in a body breaks the transfer.
pub trait Handler: Clone + Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>>
        + Send
        + Unpin
        + 'static;

    fn handle(
        &self,
        request: Request<Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response<Self::Body>> + Send + 'static + use<Self>;
}

/// Makes a handler of axum's routes.
pub fn routes(router: axum::Router) -> impl Handler {
    Routes(router.with_state(()))
}

#[derive(Clone)]
struct Routes(axum::Router);

impl Handler for Routes {
    type Body = axum::body::Body;

    fn handle(
        &self,
        request: Request<Incoming>,
        _: Peer,
    ) -> impl Future<Output = Response<Self::Body>> + use<> {
        self.0.clone().call(request).map(|Ok(response)| response)
    }
}

/// Listeners that share one cap on connections, and stop together.
#[derive(Clone)]
pub(super) struct Server(Arc<Shared>);

struct Shared {
    limits: Limits,
    counts: Counts,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    pub fn new(limits: Limits, counts: Counts) -> Self {
        Self(Arc::new(Shared {
            limits,
            counts,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }))
    }

    pub fn serve(
        &self,
        listeners: Vec<TcpListener>,
        tls: Option<Arc<ServerConfig>>,
        handler: impl Handler,
    ) {
        for listener in listeners {
            let tls = tls.clone().map(TlsAcceptor::from);
            self.0.tasks.spawn(self.clone().accept(listener, tls, handler.clone()));
        }
    }

    pub async fn stop(&self) {
        let Shared { limits, counts, stopping, tasks } = &*self.0;
        stopping.cancel();
        tasks.close();
        if timeout(limits.shutdown_timeout, tasks.wait()).await.is_err() {
            tracing::debug!(
                connections = counts.open.get(),
                "cutting transfers that did not finish in time"
            );
        }
    }

    async fn accept(self, listener: TcpListener, tls: Option<TlsAcceptor>, handler: impl Handler) {
        while let Some(accepted) = self.0.stopping.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((stream, from)) => self.admit(stream, from.ip(), &tls, &handler),
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(
                        "cannot accept connections: {error}; check the limit on open files"
                    );
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
        // Closing the listener would reset the connections that the kernel has already accepted.
        let Ok(listener) = listener.into_std() else { return };
        let queued: Vec<_> =
            std::iter::from_fn(|| listener.accept().ok()).take(u16::MAX.into()).collect();
        drop(listener);
        for (stream, from) in queued {
            if let Ok(stream) =
                stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream))
            {
                self.admit(stream, from.ip(), &tls, &handler);
            }
        }
    }

    fn admit(
        &self,
        stream: TcpStream,
        from: IpAddr,
        tls: &Option<TlsAcceptor>,
        handler: &impl Handler,
    ) {
        let Shared { limits, counts, tasks, .. } = &*self.0;
        if counts.open.get() >= limits.connections as i64 {
            counts.refused.inc();
            if let (None, Ok(mut stream)) = (tls, stream.into_std()) {
                let _ = stream.write(FULL);
                // The close may turn into a reset; after a FIN the client still reads the answer.
                let _ = stream.shutdown(std::net::Shutdown::Write);
            }
            return;
        }
        counts.open.inc();
        let peer = Peer { address: from.to_canonical(), tls: tls.is_some() };
        let connection = Connection { server: self.0.clone(), peer };
        let handler = handler.clone();
        match tls {
            None => tasks.spawn(connection.http1(stream, handler)),
            Some(tls) => tasks.spawn(connection.tls(tls.accept(stream), handler)),
        };
    }
}

struct Connection {
    server: Arc<Shared>,
    peer: Peer,
}

impl Connection {
    async fn tls(self, handshake: tokio_rustls::Accept<TcpStream>, handler: impl Handler) {
        let Ok(Ok(stream)) = timeout(self.server.limits.head_timeout, handshake).await else {
            return;
        };
        match stream.get_ref().1.alpn_protocol() {
            Some(b"h2") => Box::pin(self.http2(stream, handler)).await,
            _ => Box::pin(self.http1(stream, handler)).await,
        }
    }

    async fn http1(self, io: impl AsyncRead + AsyncWrite + Unpin, handler: impl Handler) {
        let marks = Arc::new(Marks::default());
        let io = TokioIo::new(WatchedIo { io, marks: marks.clone() });
        let connection = http1::Builder::new()
            .max_header_size(MAX_HEAD_BYTES)
            .header_read_timeout(None)
            .serve_connection(
                io,
                service_fn(|request| respond(&handler, request, self.peer, &marks)),
            );
        let last_call = async {
            marks.closing.store(true, Ordering::Relaxed);
            sleep(LAST_CALL).await;
        };
        let overdue = marks.overdue(self.server.limits, false);
        self.drive(connection, overdue, last_call, |connection| connection.graceful_shutdown())
            .await;
    }

    async fn http2(self, io: impl AsyncRead + AsyncWrite + Unpin + 'static, handler: impl Handler) {
        let marks = Arc::new(Marks::default());
        let io = TokioIo::new(WatchedIo { io, marks: marks.clone() });
        let connection = http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .serve_connection(
                io,
                service_fn(|request| respond(&handler, request, self.peer, &marks)),
            );
        // GOAWAY tells the client which requests to send again, so there is no need to wait.
        let overdue = marks.overdue(self.server.limits, true);
        self.drive(connection, overdue, async {}, |connection| connection.graceful_shutdown())
            .await;
    }

    async fn drive<C: Future>(
        &self,
        connection: C,
        overdue: impl Future,
        last_call: impl Future,
        wind_down: fn(Pin<&mut C>),
    ) {
        let (mut connection, mut overdue) = (pin!(connection), pin!(overdue));
        // A token of its own: waiting on the shared one would take its lock at every wake-up.
        let stopping = self.server.stopping.child_token();
        tokio::select! {
            biased;
            _ = &mut connection => return,
            _ = &mut overdue => return self.server.counts.timed_out.inc(),
            _ = stopping.cancelled().then(|()| last_call) => wind_down(connection.as_mut()),
        }
        futures_util::future::select(connection, overdue).await;
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.server.counts.open.dec();
    }
}

fn respond<H: Handler>(
    handler: &H,
    request: Request<Incoming>,
    peer: Peer,
    marks: &Arc<Marks>,
) -> impl Future<Output = Result<Response<super::watchdog::WatchedBody<H::Body>>, Infallible>> + use<H>
{
    let exchange = Exchange::begin(marks.clone());
    handler.handle(request, peer).map(move |mut response| {
        if exchange.is_last() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response.map(|body| exchange.answer(body)))
    })
}

pub(super) struct Metrics {
    open: IntGaugeVec,
    dropped: IntCounterVec,
}

pub(super) struct Counts {
    open: IntGauge,
    refused: IntCounter,
    timed_out: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let dropped = "HTTP connections refused at the cap, or cut as slow or idle.";
        Ok(Self {
            open: metrics::gauges(
                registry,
                "waypost_http_connections",
                "Open HTTP connections.",
                &["listener"],
            )?,
            dropped: metrics::counters(
                registry,
                "waypost_http_connections_dropped_total",
                dropped,
                &["listener", "reason"],
            )?,
        })
    }

    pub fn of(&self, listener: &str) -> Counts {
        Counts {
            open: self.open.with_label_values(&[listener]),
            refused: self.dropped.with_label_values(&[listener, "full"]),
            timed_out: self.dropped.with_label_values(&[listener, "timeout"]),
        }
    }
}
