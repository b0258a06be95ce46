//! The body of an upstream's response, with a bound on every wait.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::failure::Failure;
use super::link::Link;
use super::metrics::{Counts, Kind};
use super::pace::Pace;
use crate::caching::range::SLICE;

/// A holder has nothing to wait for, so one that takes this many peer timeouts for a slice is slow.
const TIMEOUTS_PER_SLICE: u32 = 5;

/// Another way to the rest of a body.
pub trait Standby: Send + Sync {
    /// Hears of each chunk that has been given.
    fn note(&mut self, chunk: &[u8]);

    /// A body that goes on where the last one broke off, after the bytes that come with it.
    fn take_over(&mut self, proof: Proof) -> BoxFuture<'_, Result<(Incoming, Bytes), Failure>>;
}

/// What must show that another transfer has the same body.
#[derive(Clone, Copy, PartialEq)]
pub enum Proof {
    /// Its length and the bytes so far.
    Bytes,
    /// Its validators too, since it may be stored under them.
    Validators,
}

pub struct Feed {
    /// `None` if it is withheld.
    body: Option<Incoming>,
    pub(super) standby: Option<Box<dyn Standby>>,
    proof: Proof,
    counts: Counts,
    /// `None` for the origin.
    pub(super) peer: Option<Link>,
    /// The longest silence of an upstream that is alive.
    silence: Duration,
    /// The time waited, and the bytes received, since the last slice's worth.
    slice: (Duration, u64),
    /// Hears how fast the whole body came.
    pace: Arc<Mutex<Pace>>,
    began: Instant,
    received: u64,
}

impl Feed {
    pub(super) fn new(
        body: Option<Incoming>,
        counts: Counts,
        peer: Option<Link>,
        silence: Duration,
        pace: Arc<Mutex<Pace>>,
    ) -> Self {
        Self {
            body,
            standby: None,
            proof: Proof::Validators,
            counts,
            peer,
            silence,
            slice: (Duration::ZERO, 0),
            pace,
            began: Instant::now(),
            received: 0,
        }
    }

    pub fn kind(&self) -> Kind {
        self.counts.kind
    }

    pub fn is_from_peer(&self) -> bool {
        self.peer.is_some()
    }

    /// The bytes still to come, if the head said.
    pub fn remaining(&self) -> Option<u64> {
        self.body.as_ref().map_or(Some(0), |body| body.size_hint().exact())
    }

    /// Says that no cache keeps the body.
    pub fn for_one_client(self) -> Self {
        Self { proof: Proof::Bytes, ..self }
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let chunk = self.receive_or_replace().await;
        match &chunk {
            Ok(chunk) => self.counts.bytes.inc_by(chunk.as_ref().map_or(0, Bytes::len) as u64),
            Err(failure) => {
                self.counts.failed.inc();
                tracing::debug!("a transfer from the {} broke: {failure}", self.kind().name());
            }
        }
        chunk
    }

    async fn receive_or_replace(&mut self) -> Result<Option<Bytes>, Failure> {
        let mut chunk = self.receive().await;
        while let (Err(_), Some(standby)) = (&chunk, &mut self.standby) {
            // For the head, and as long again for the bytes that are compared.
            let replaced = timeout(2 * self.silence, standby.take_over(self.proof)).await;
            let (body, first) = replaced.map_err(|_| Failure::TimedOut)??;
            self.body = Some(body);
            chunk = if first.is_empty() { self.receive().await } else { Ok(Some(first)) };
        }
        if let (Ok(Some(chunk)), Some(standby)) = (&chunk, &mut self.standby) {
            standby.note(chunk);
        }
        chunk
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let started = Instant::now();
            let Some(body) = &mut self.body else { return Ok(None) };
            let frame = timeout(self.silence, body.frame());
            let frame = match &self.peer {
                Some(peer) => peer.while_alive(frame).await?,
                None => frame.await,
            };
            let Some(frame) = frame.map_err(|_| Failure::TimedOut)? else { return Ok(None) };
            let data = frame.map_err(|error| Failure::connection(&error))?.into_data();
            let Some(data) = data.ok().filter(|data| !data.is_empty()) else { continue };
            self.slice = (self.slice.0 + started.elapsed(), self.slice.1 + data.len() as u64);
            if self.slice.1 >= SLICE {
                self.slice = (Duration::ZERO, 0);
            }
            if self.kind() == Kind::Holder && self.slice.0 > self.silence * TIMEOUTS_PER_SLICE {
                return Err(Failure::TimedOut);
            }
            self.received += data.len() as u64;
            if self.body.as_ref().is_some_and(Body::is_end_stream) {
                self.pace.lock().carried(
                    self.received,
                    self.began.elapsed(),
                    Instant::now().into_std(),
                );
            }
            return Ok(Some(data));
        }
    }
}
