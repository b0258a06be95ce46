//! Keeps a copy of one other edge's digest.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::header::{ETAG, IF_NONE_MATCH};
use http::{HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use prometheus::{IntCounter, IntGauge, Registry};
use tokio::sync::{SetOnce, watch};
use tokio::time::{sleep, timeout};

use super::publisher::PATH;
use crate::config::Config;
use crate::edge::directory::Holder;
use crate::fleet::Client;
use crate::mesh::digest::{Digest, DigestKey, MAX_BYTES};
use crate::node::metrics::register;

const FETCH_WITHIN: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(5);

pub struct Neighbour {
    pub holder: Holder,
    /// Set when the first fetch has ended, well or badly.
    pub tried: SetOnce<()>,
    /// None while it is out of reach, so that misses do not wait for it.
    copy: ArcSwapOption<Fetched>,
}

/// What the fetches of all neighbours share.
#[derive(Clone)]
pub struct Fetcher {
    pub config: watch::Receiver<Arc<Config>>,
    client: Client,
    held: IntGauge,
    bytes: IntCounter,
    errors: IntCounter,
}

struct Fetched {
    digest: Digest,
    etag: Option<HeaderValue>,
    held: IntGauge,
}

impl Neighbour {
    pub fn new(holder: Holder) -> Self {
        Self { holder, tried: SetOnce::new(), copy: ArcSwapOption::empty() }
    }

    pub fn may_hold(&self, key: &DigestKey) -> bool {
        self.copy.load().as_ref().is_some_and(|copy| copy.digest.may_hold(key))
    }
}

impl Fetcher {
    pub fn new(
        config: watch::Receiver<Arc<Config>>,
        client: Client,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let counter = |name, help| register(registry, IntCounter::new(name, help)?);
        let held = IntGauge::new("waypost_digests", "Neighbours whose digest this edge holds.")?;
        Ok(Self {
            config,
            client,
            held: register(registry, held)?,
            bytes: counter("waypost_digest_fetched_bytes_total", "Bytes of digests fetched.")?,
            errors: counter("waypost_digest_errors_total", "Fetches of a digest that failed.")?,
        })
    }

    /// Runs until it is dropped.
    pub async fn follow(self, neighbour: Arc<Neighbour>) {
        let mut retry = FIRST_RETRY;
        loop {
            let fetched = timeout(FETCH_WITHIN, self.fetch(&neighbour)).await;
            let interval = self.config.borrow().directory.digest_interval;
            let pause = match fetched.context("it took too long").flatten() {
                Ok(()) => {
                    retry = FIRST_RETRY;
                    // Edges that started together drift apart.
                    interval.mul_f64(0.8 + 0.2 * fastrand::f64())
                }
                Err(error) => {
                    // Nodes start in any order, so the first few failures are no news.
                    if retry < LAST_RETRY && retry * 2 >= LAST_RETRY {
                        let edge = &neighbour.holder.name;
                        tracing::warn!(%edge, "cannot fetch this edge's cache digest: {error:#}");
                    }
                    self.errors.inc();
                    neighbour.copy.store(None);
                    let pause = retry.min(interval);
                    retry = (retry * 2).min(LAST_RETRY);
                    pause
                }
            };
            let _ = neighbour.tried.set(());
            sleep(pause).await;
        }
    }

    async fn fetch(&self, neighbour: &Neighbour) -> anyhow::Result<()> {
        let mut request = Request::get(PATH).body(Bytes::new())?;
        let known = neighbour.copy.load().as_ref().and_then(|copy| copy.etag.clone());
        request.headers_mut().extend(known.map(|etag| (IF_NONE_MATCH, etag)));
        let (head, body) = self.client.send(neighbour.holder.address, request).await?.into_parts();
        if head.status == StatusCode::NOT_MODIFIED {
            return Ok(());
        }
        ensure!(head.status == StatusCode::OK, "{}; is `digests` off there?", head.status);
        let body = Limited::new(body, MAX_BYTES).collect().await.map_err(|error| anyhow!(error))?;
        let digest = Digest::parse(body.to_bytes())?;
        self.bytes.inc_by(digest.bytes().len() as u64);
        // A copy, or the header would keep the connection's whole buffer alive.
        let etag = head.headers.get(ETAG).and_then(|etag| etag.as_bytes().try_into().ok());
        self.held.inc();
        neighbour.copy.store(Some(Arc::new(Fetched { digest, etag, held: self.held.clone() })));
        Ok(())
    }
}

impl Drop for Fetched {
    fn drop(&mut self) {
        self.held.dec();
    }
}
