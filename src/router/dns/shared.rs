//! What the UDP workers and TCP connections have in common.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::{Client, Now, Responder, State};

pub struct Shared<S> {
    pub state: Arc<ArcSwap<S>>,
    pub metrics: Metrics,
    pub stop: CancellationToken,
    pub responder: Responder,
    pub started: Instant,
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
