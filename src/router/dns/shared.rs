//! What all the ways in have in common.

use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use prometheus::{Histogram, Registry};
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::{Client, Now, Responder, State};
use super::{Transport, query_log};
use crate::config::Node;

pub struct Shared<S> {
    pub state: Arc<ArcSwap<S>>,
    pub metrics: Metrics,
    pub stop: CancellationToken,
    pub responder: Responder,
    pub started: Instant,
}

impl<S: State> Shared<S> {
    /// It answers from whatever `state` holds when a query comes.
    pub fn new(
        node: &Node,
        cookie_key: [u8; 32],
        state: Arc<ArcSwap<S>>,
        registry: &Registry,
    ) -> prometheus::Result<Arc<Self>> {
        let responder = Responder::new(node.name.clone(), cookie_key);
        Ok(Arc::new(Self {
            state,
            metrics: Metrics::new(registry)?,
            stop: CancellationToken::new(),
            responder,
            started: Instant::now(),
        }))
    }

    /// For a query that has a stream to itself. Empty if it gets no reply.
    pub fn answer_one(&self, query: &[u8], address: IpAddr, duration: &Histogram) -> Vec<u8> {
        let (start, mut reply) = (Instant::now(), Vec::new());
        self.answer(
            &self.state.load(),
            query,
            Client { address, transport: Transport::Tcp },
            self.now(start),
            &mut reply,
        );
        duration.observe(start.elapsed().as_secs_f64());
        reply
    }

    pub fn now(&self, instant: Instant) -> Now {
        Now { wall: SystemTime::now(), uptime: instant - self.started }
    }

    /// Answers and counts one packet. `out` is left empty if it gets no reply.
    pub fn answer(&self, state: &S, packet: &[u8], client: Client, now: Now, out: &mut Vec<u8>) {
        // A bug that one packet finds must not end a worker, whose socket would go on taking queries.
        let answer = AssertUnwindSafe(|| self.responder.answer(state, packet, client, now, out));
        match catch_unwind(answer) {
            Ok(outcome) => {
                self.metrics.count(outcome);
                if let Some(outcome) = outcome.as_ref().filter(|_| query_log::is_on(state.config()))
                {
                    query_log::write(state.config(), client.address, outcome, out);
                }
            }
            Err(_) => out.clear(),
        }
    }
}
