//! One client's connection: it counts against the cap, and is served by its protocol under the watchdog.

use std::net::IpAddr;
use std::os::fd::RawFd;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::clear::Clear;
use super::handler::{Handler, Peer};
use super::metrics::Counts;
use super::watchdog::Marks;
use super::{http1, http2, http3, proxy_protocol};
use crate::config::{Config, Limits};

/// What the connections of one server have in common.
pub struct Shared {
    pub limits: Limits,
    pub counts: Counts,
    pub config: Option<watch::Receiver<Arc<Config>>>,
    pub stopping: CancellationToken,
    pub tasks: TaskTracker,
}

/// Counts as open until it is dropped.
pub struct Connection {
    server: Arc<Shared>,
    peer: Peer,
    pub marks: Arc<Marks>,
}

impl Shared {
    pub fn is_full(&self) -> bool {
        self.counts.open.get() >= self.limits.connections as i64
    }

    pub fn trusts(&self, address: IpAddr) -> bool {
        self.config.as_ref().is_some_and(|config| {
            config.borrow().routing.trusted_proxies.iter().any(|it| it.contains(&address))
        })
    }
}

impl Connection {
    pub fn new(server: &Arc<Shared>, peer: Peer, socket: RawFd) -> Self {
        server.counts.open.inc();
        Self { server: server.clone(), peer, marks: Arc::new(Marks::new(socket)) }
    }

    /// From a proxy, which may first say who its client is.
    pub async fn proxied(
        mut self,
        mut stream: TcpStream,
        tls: Option<TlsAcceptor>,
        handler: impl Handler,
    ) {
        match timeout(
            self.server.limits.head_timeout,
            proxy_protocol::accept(&mut stream, self.peer),
        )
        .await
        {
            Ok(Ok(client)) => self.peer = client,
            Ok(Err(error)) => {
                return tracing::debug!(proxy = %self.peer.address, "no PROXY header or request: {error}");
            }
            Err(_) => return self.server.counts.timed_out.inc(),
        }
        match tls {
            None => Box::pin(self.http1(Clear(stream), handler)).await,
            Some(tls) => Box::pin(self.tls(tls.accept(stream), handler)).await,
        }
    }

    pub async fn http3(self, connection: quinn::Connection, handler: impl Handler) {
        let limits = self.server.limits;
        let serving =
            http3::serve(connection, handler, self.peer, &self.marks, limits, self.stopping());
        self.watch(pin!(serving), true).await;
    }

    /// What the handshake needs is boxed, so that it is given back afterwards.
    pub fn tls(
        self,
        handshake: tokio_rustls::Accept<TcpStream>,
        handler: impl Handler,
    ) -> impl Future<Output = ()> {
        let handshake = Box::pin(async move {
            let stream =
                Box::new(timeout(self.server.limits.head_timeout, handshake).await.ok()?.ok()?);
            Some(match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => self.http2(stream, handler).boxed(),
                _ => self.http1(stream, handler).boxed(),
            })
        });
        async {
            let serving = handshake.await;
            if let Some(serving) = serving {
                serving.await;
            }
        }
    }

    pub async fn http1(self, io: impl AsyncRead + AsyncWrite + Unpin, handler: impl Handler) {
        // By reference, since every layer of an idle connection's task would keep a copy.
        let stopping = pin!(self.stopping());
        let serving = http1::serve(io, &handler, self.peer, &self.marks, stopping);
        self.watch(pin!(serving), false).await;
    }

    async fn http2(self, io: impl AsyncRead + AsyncWrite + Unpin, handler: impl Handler) {
        let serving = http2::serve(io, handler, self.peer, &self.marks, self.stopping());
        self.watch(pin!(serving), true).await;
    }

    fn stopping(&self) -> impl Future<Output = ()> {
        // A token of its own: waiting on the shared one would take its lock at every wake-up.
        self.server.stopping.child_token().cancelled_owned()
    }

    async fn watch(&self, serving: impl Future + Unpin, multiplexed: bool) {
        tokio::select! {
            biased;
            _ = serving => {}
            () = self.marks.overdue(self.server.limits, multiplexed) => {
                self.server.counts.timed_out.inc();
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.server.counts.open.dec();
    }
}
