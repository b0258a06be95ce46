//! Opens the DNS ports, and closes them again.

use std::net::{Shutdown, UdpSocket};
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use rustls::ServerConfig;
use socket2::SockRef;
use tokio_util::sync::CancellationToken;

use super::shared::Shared;
use super::{State, quic, tcp, udp, xdp};
use crate::config::Node;
use crate::config::dns::Encryption;
use crate::node::{handover, listen};

/// Of the default. More than this would only wait for the network card.
const MAX_WORKERS: usize = 32;

/// A running name server. Dropping it stops it and frees the port.
pub struct Server {
    stop: CancellationToken,
    /// For the UDP workers, since reading the token takes a lock.
    stopping: Arc<AtomicBool>,
    workers: Vec<(Arc<UdpSocket>, JoinHandle<()>)>,
    xdp: Option<xdp::Attached>,
    xdp_workers: Vec<JoinHandle<()>>,
}

impl Server {
    /// Needs a Tokio runtime.
    pub fn start<S: State>(
        node: &Node,
        shared: Arc<Shared<S>>,
        tls: &ServerConfig,
    ) -> anyhow::Result<Self> {
        let cores = || thread::available_parallelism().map_or(1, NonZero::get).min(MAX_WORKERS);
        let settings = shared.state.load().config().dns.clone();
        let workers = settings.workers.unwrap_or_else(cores);
        // UDP first, so that whoever finds the TCP port open can count on both.
        let sockets = udp::bind(node, workers)?;
        let listeners = listen::tcp(&node.listen, node.ports.dns, "ports.dns")?;

        let mut server = Self {
            stop: shared.stop.clone(),
            stopping: Arc::default(),
            workers: Vec::new(),
            xdp: None,
            xdp_workers: Vec::new(),
        };
        for socket in sockets.into_iter().map(Arc::new) {
            let (own, shared, stopping) = (socket.clone(), shared.clone(), server.stopping.clone());
            let worker = thread::Builder::new().name("dns-udp".into());
            server
                .workers
                .push((socket, worker.spawn(move || udp::serve(&own, &shared, &stopping))?));
        }
        if let Some(interface) = &settings.xdp {
            let (attached, sockets) = xdp::attach(node, interface)?;
            tracing::info!(queues = sockets.len(), "answering UDP on {interface} through AF_XDP");
            server.xdp = Some(attached);
            for socket in sockets {
                let (shared, stopping) = (shared.clone(), server.stopping.clone());
                let worker = thread::Builder::new().name("dns-xdp".into());
                server
                    .xdp_workers
                    .push(worker.spawn(move || xdp::serve(socket, &shared, &stopping))?);
            }
        }
        let speaking = |protocol: &[u8]| {
            let mut tls = tls.clone();
            tls.alpn_protocols = vec![protocol.into()];
            tls
        };
        if settings.encrypted.contains(&Encryption::Tls) {
            tcp::serve(
                listen::tcp(&node.listen, node.ports.dot, "ports.dot")?,
                Some(Arc::new(speaking(b"dot")).into()),
                shared.clone(),
            );
        }
        if settings.encrypted.contains(&Encryption::Quic) {
            quic::serve(node, speaking(b"doq"), &shared)?;
        }
        tcp::serve(listeners, None, shared);
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The workers then answer until the process ends, and leave the sockets fit for the next.
        if handover::is_on() {
            return self.stop.cancel();
        }
        self.xdp = None;
        self.stop.cancel();
        self.stopping.store(true, Ordering::SeqCst);
        for (socket, worker) in self.workers.drain(..) {
            // Linux reports an error for a socket with no peer, but wakes its reader all the same.
            let _ = SockRef::from(&*socket).shutdown(Shutdown::Read);
            let _ = worker.join();
        }
        self.xdp_workers.drain(..).for_each(|worker| drop(worker.join()));
    }
}
