//! Accepts connections within stated bounds, and stops without losing a request.

use std::io::Write;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::clear::Clear;
use super::connection::{Connection, Shared};
use super::handler::{Handler, Peer};
use super::metrics::Counts;
use super::quic;
use crate::config::{Config, Limits};

const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\
    content-length: 21\r\n\r\ntoo many connections\n";

/// Listeners that share one cap on connections, and stop together.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

impl Server {
    /// With a `config`, its trusted proxies may use the PROXY protocol.
    pub fn new(
        limits: Limits,
        counts: Counts,
        config: Option<watch::Receiver<Arc<Config>>>,
    ) -> Self {
        Self(Arc::new(Shared {
            limits,
            counts,
            config,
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

    pub fn serve_quic(&self, endpoints: Vec<quinn::Endpoint>, handler: impl Handler) {
        for endpoint in endpoints {
            self.0.tasks.spawn(quic::accept(self.0.clone(), endpoint, handler.clone()));
        }
    }

    /// Transfers get `within` to finish.
    pub async fn stop(&self, within: Duration) {
        let Shared { counts, stopping, tasks, .. } = &*self.0;
        stopping.cancel();
        tasks.close();
        if timeout(within, tasks.wait()).await.is_err() {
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
        let Shared { counts, tasks, .. } = &*self.0;
        if self.0.is_full() {
            counts.refused.inc();
            if let (None, Ok(mut stream)) = (tls, stream.into_std()) {
                let _ = stream.write(FULL);
                // The close may turn into a reset; after a FIN the client still reads the answer.
                let _ = stream.shutdown(std::net::Shutdown::Write);
            }
            return;
        }
        let peer = Peer { address: from.to_canonical(), tls: tls.is_some() };
        let connection = Connection::new(&self.0, peer, stream.as_raw_fd());
        handler.connected(peer, || connection.marks.tcp()?.least_round_trip);
        let handler = handler.clone();
        match tls {
            _ if self.0.trusts(peer.address) => {
                tasks.spawn(connection.proxied(stream, tls.clone(), handler))
            }
            None => tasks.spawn(connection.http1(Clear(stream), handler)),
            Some(tls) => tasks.spawn(connection.tls(tls.accept(stream), handler)),
        };
    }
}
