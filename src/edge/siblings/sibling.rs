//! One sibling: its connections, its digest and its standing.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::header::{HOST, IF_MODIFIED_SINCE, LAST_MODIFIED};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use tokio::net::TcpSocket;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::standing::Standing;
use crate::config::{self, Config};
use crate::keepalive::{Connections, Reuse};
use crate::mesh::digest::{Digest, DigestKey, MAX_BYTES, SQUID_PATH};

const CONNECT_WITHIN: Duration = Duration::from_secs(1);
const DIGEST_WITHIN: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 64;

pub struct Sibling {
    pub config: config::Sibling,
    /// The address to connect from, by which its access list knows this edge.
    source: Option<IpAddr>,
    standing: Mutex<Standing>,
    up: IntGauge,
    digest: ArcSwapOption<Digest>,
    connections: Connections<Empty<Bytes>>,
}

impl Sibling {
    pub fn new(config: config::Sibling, listen: &[IpAddr], up: IntGauge) -> Self {
        let source = listen.iter().copied().find(|own| own.is_ipv4() == config.http.is_ipv4());
        up.set(1);
        Self {
            config,
            source,
            up,
            standing: Mutex::default(),
            digest: ArcSwapOption::empty(),
            connections: Connections::new(Builder::new(), MAX_IDLE),
        }
    }

    /// Reads or changes its standing, and reports a change.
    pub fn standing<T>(&self, visit: impl FnOnce(&mut Standing, Instant) -> T) -> T {
        let (mut standing, now) = (self.standing.lock(), Instant::now());
        let result = visit(&mut standing, now);
        match (standing.is_up(now), self.up.get() == 1) {
            (false, true) => tracing::warn!(
                "the sibling {} does not answer in time, so misses leave it out",
                self.config.name
            ),
            (true, false) => tracing::info!("the sibling {} is asked again", self.config.name),
            _ => return result,
        }
        self.up.set(standing.is_up(now).into());
        result
    }

    pub fn digest_has(&self, key: &DigestKey) -> bool {
        self.digest.load().as_ref().is_some_and(|digest| digest.may_hold(key))
    }

    /// Sends a request with its URI as it is. The caller bounds the wait.
    pub async fn send(&self, request: Request<()>) -> anyhow::Result<Response<Incoming>> {
        let request = request.map(|()| Empty::new());
        // It may close an idle connection just as that is used again.
        if let Reuse::Sent(Ok(response)) = self.connections.reuse(request.clone()).await {
            return Ok(response);
        }
        let to = self.config.http;
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        self.source.map(|source| socket.bind(SocketAddr::new(source, 0))).transpose()?;
        socket.set_nodelay(true)?;
        let stream = timeout(CONNECT_WITHIN, socket.connect(to))
            .await
            .context("it takes no connection")??;
        Ok(self.connections.begin(TokioIo::new(stream), request).await?)
    }

    /// Runs until it is dropped.
    pub async fn follow_digest(
        self: Arc<Self>,
        config: watch::Receiver<Arc<Config>>,
        [bytes, errors]: [IntCounter; 2],
    ) {
        let (mut modified, mut is_failing) = (None, false);
        loop {
            match timeout(DIGEST_WITHIN, self.fetch_digest(&mut modified))
                .await
                .context("it took too long")
                .flatten()
            {
                Ok(length) => {
                    is_failing = false;
                    bytes.inc_by(length as u64);
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(
                            "cannot fetch the digest of the sibling {}: {error:#}",
                            self.config.name
                        );
                    }
                    errors.inc();
                    modified = None;
                    self.digest.store(None);
                    self.standing(Standing::note_failure);
                }
            }
            let interval = config.borrow().directory.digest_interval;
            sleep(interval).await;
        }
    }

    /// Returns the bytes fetched.
    async fn fetch_digest(&self, modified: &mut Option<HeaderValue>) -> anyhow::Result<usize> {
        let mut request =
            Request::get(SQUID_PATH).header(HOST, self.config.http.to_string()).body(())?;
        request.headers_mut().extend(modified.clone().map(|date| (IF_MODIFIED_SINCE, date)));
        let (head, body) = self.send(request).await?.into_parts();
        if head.status == StatusCode::NOT_MODIFIED {
            return Ok(0);
        }
        ensure!(
            head.status == StatusCode::OK,
            "{}; check its `cache_dir`, `digest_generation` and `http_access`",
            head.status
        );
        let body = Limited::new(body, MAX_BYTES)
            .collect()
            .await
            .map_err(|error| anyhow!(error))?
            .to_bytes();
        self.digest.store(Some(Digest::parse(body.clone())?.into()));
        *modified =
            head.headers.get(LAST_MODIFIED).and_then(|date| date.as_bytes().try_into().ok());
        Ok(body.len())
    }
}
