//! Opens the DNS port, and closes it again.

use std::net::{Shutdown, UdpSocket};
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use arc_swap::ArcSwap;
use prometheus::Registry;
use socket2::SockRef;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::shared::Shared;
use super::{Responder, State, tcp, udp, xdp};
use crate::config::Node;
use crate::node::listen;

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
    /// Answers from whatever `state` holds when a query comes. Needs a Tokio runtime, for TCP.
    pub fn start<S: State>(
        node: &Node,
        cookie_key: [u8; 32],
        state: Arc<ArcSwap<S>>,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let cores = || thread::available_parallelism().map_or(1, NonZero::get).min(MAX_WORKERS);
        let workers = state.load().config().dns.workers.unwrap_or_else(cores);
        // UDP first, so that whoever finds the TCP port open can count on both.
        let sockets = udp::bind(node, workers)?;
        let listeners = listen::tcp(&node.listen, node.ports.dns, "ports.dns")?;

        let mut server = Self {
            stop: CancellationToken::new(),
            stopping: Arc::default(),
            workers: Vec::new(),
            xdp: None,
            xdp_workers: Vec::new(),
        };
        let shared = Arc::new(Shared {
            state,
            metrics: Metrics::new(registry)?,
            stop: server.stop.clone(),
            responder: Responder::new(node.name.clone(), cookie_key),
            started: Instant::now(),
        });
        for socket in sockets.into_iter().map(Arc::new) {
            let (own, shared, stopping) = (socket.clone(), shared.clone(), server.stopping.clone());
            let worker = thread::Builder::new().name("dns-udp".into());
            server
                .workers
                .push((socket, worker.spawn(move || udp::serve(&own, &shared, &stopping))?));
        }
        if let Some(interface) = &shared.state.load().config().dns.xdp {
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
        tcp::serve(listeners, shared);
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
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
