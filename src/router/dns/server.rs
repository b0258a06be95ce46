//! Opens the DNS port, and closes it again.

use std::net::{Shutdown, UdpSocket};
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use prometheus::Registry;
use socket2::SockRef;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::{Client, Now, Responder, State, tcp, udp};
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

        let mut server =
            Self { stop: CancellationToken::new(), stopping: Arc::default(), workers: Vec::new() };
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
        tcp::serve(listeners, shared);
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.cancel();
        self.stopping.store(true, Ordering::SeqCst);
        for (socket, worker) in self.workers.drain(..) {
            // Linux reports an error for a socket with no peer, but wakes its reader all the same.
            let _ = SockRef::from(&*socket).shutdown(Shutdown::Read);
            let _ = worker.join();
        }
    }
}

/// What the UDP workers and TCP connections have in common.
pub struct Shared<S> {
    pub state: Arc<ArcSwap<S>>,
    pub metrics: Metrics,
    pub stop: CancellationToken,
    responder: Responder,
    started: Instant,
}

impl<S: State> Shared<S> {
    pub fn now(&self, instant: Instant) -> Now {
        Now { wall: SystemTime::now(), uptime: instant - self.started }
    }

    /// Answers and counts one packet. `out` is left empty if it gets no reply.
    pub fn answer(&self, state: &S, packet: &[u8], client: Client, now: Now, out: &mut Vec<u8>) {
        // A bug that one packet finds must not end a worker, whose socket would go on taking queries.
        let answer = AssertUnwindSafe(|| self.responder.answer(state, packet, client, now, out));
        match catch_unwind(answer) {
            Ok(outcome) => self.metrics.count(outcome),
            Err(_) => out.clear(),
        }
    }
}
