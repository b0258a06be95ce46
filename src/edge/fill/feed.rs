//! The body of an upstream's response, with a bound on every wait.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout};

use super::Upstream;
use crate::caching::range::SLICE;
use crate::config::Service;
use crate::edge::Edge;
use crate::edge::content::Chunks;
use crate::edge::failure::Failure;
use crate::edge::peers::Link;

/// A holder has nothing to wait for, so one that takes this many peer timeouts for a slice is slow.
const TIMEOUTS_PER_SLICE: u32 = 5;

pub struct Feed {
    edge: Arc<Edge>,
    body: Incoming,
    pub upstream: Upstream,
    /// `None` for the origin.
    pub peer: Option<Link>,
    /// The longest silence of an upstream that is alive.
    silence: Duration,
    /// The time waited, and the bytes received, since the last slice's worth.
    pace: (Duration, u64),
}

impl Feed {
    pub fn from_origin(edge: &Arc<Edge>, service: &Service, body: Incoming) -> Self {
        Self::new(edge, body, Upstream::Origin, None, service.cache.origin_timeout)
    }

    pub(super) fn new(
        edge: &Arc<Edge>,
        body: Incoming,
        upstream: Upstream,
        peer: Option<Link>,
        silence: Duration,
    ) -> Self {
        Self { edge: edge.clone(), body, upstream, peer, silence, pace: (Duration::ZERO, 0) }
    }

    /// The bytes still to come, if the head said.
    pub fn remaining(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let started = Instant::now();
            let frame = timeout(self.silence, self.body.frame());
            let frame = match &self.peer {
                Some(peer) => self.edge.peers.while_alive(peer, frame).await?,
                None => frame.await,
            };
            let Some(frame) = frame.map_err(|_| Failure::TimedOut)? else { return Ok(None) };
            let data = frame.map_err(|error| Failure::connection(&error))?.into_data();
            let Some(data) = data.ok().filter(|data| !data.is_empty()) else { continue };
            self.pace = (self.pace.0 + started.elapsed(), self.pace.1 + data.len() as u64);
            if self.pace.1 >= SLICE {
                self.pace = (Duration::ZERO, 0);
            }
            if self.upstream == Upstream::Holder && self.pace.0 > self.silence * TIMEOUTS_PER_SLICE
            {
                return Err(Failure::TimedOut);
            }
            return Ok(Some(data));
        }
    }
}

impl Chunks for Feed {
    async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let chunk = self.next().await;
        let counts = self.edge.metrics.of_upstream(self.upstream);
        match &chunk {
            Ok(chunk) => counts.bytes.inc_by(chunk.as_ref().map_or(0, Bytes::len) as u64),
            Err(failure) => {
                counts.failed.inc();
                tracing::debug!("a transfer from the {} broke: {failure}", self.upstream.name());
            }
        }
        chunk
    }
}
