//! Accepts connections within stated bounds, and stops without losing a request.

use std::io::Write;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handler::{Handler, Peer};
use super::metrics::Counts;
use super::watchdog::Marks;
use super::{http1, http2};
use crate::config::Limits;

const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\
    content-length: 21\r\n\r\ntoo many connections\n";

/// Listeners that share one cap on connections, and stop together.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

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
        let marks = Arc::new(Marks::new(stream.as_raw_fd()));
        handler.connected(peer, || marks.tcp()?.least_round_trip);
        let connection = Connection { server: self.0.clone(), peer, marks };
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
    marks: Arc<Marks>,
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
        let serving = http1::serve(io, handler, self.peer, &self.marks, self.stopping());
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
