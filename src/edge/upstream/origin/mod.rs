//! A service's origin, with its backups.

mod bucket;
mod connector;
mod credentials;
mod health;
mod pool;
mod record;
mod replay;
mod server;
mod servers;
mod spec;
mod strikes;
mod upload;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, join_all};
use http::{HeaderMap, Method, Response, StatusCode};
use parking_lot::Mutex;
use prometheus::Histogram;
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio::time::timeout;

pub use bucket::Bucket;
use replay::Replay;
use server::{Call, Server};
use servers::Servers;
pub use spec::Spec;
pub use upload::Upload;

use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::interim::InterimSink;
use super::metrics::{Kind, Metrics};
use super::overrides::Overrides;
use super::pace::Pace;
use super::reply::{Reply, screen};
use crate::caching::conditional::add_validators;
use crate::caching::range::{ContentRange, END};
use crate::config;
use crate::edge::clock::now;
use crate::routing::web;

pub struct Origin {
    pub spec: Spec,
    pub(super) pace: Arc<Mutex<Pace>>,
    /// The time to connect, for as long as no request has been timed.
    first_connection: OnceLock<Shared<BoxFuture<'static, ()>>>,
    servers: Arc<Servers>,
}

/// A request, as the origin is to get it but for what rules change.
pub struct Outbound<'a> {
    pub method: Method,
    pub key: &'a str,
    pub headers: HeaderMap,
    pub upload: Upload,
    pub interims: Option<&'a InterimSink>,
    pub overrides: Option<&'a Overrides>,
}

impl Origin {
    /// It reads a bucket's credentials.
    pub fn new(spec: Spec, tls: &ClientConfig, metrics: &Metrics) -> anyhow::Result<Self> {
        let bucket = spec.s3.as_ref().map(Bucket::load).transpose()?.map(Arc::new);
        let server = |url| Server::new(&spec, url, bucket.clone(), tls.clone()).map(Arc::new);
        let servers = Arc::new(Servers {
            all: spec.urls.iter().map(server).collect::<Result<_, _>>()?,
            counts: metrics.of(Kind::Origin).clone(),
            responses: metrics.origin_responses(&spec.service),
            seconds: metrics.origin_seconds(&spec.service),
        });
        Ok(Self { spec, pace: Arc::default(), first_connection: OnceLock::new(), servers })
    }

    /// Whether any of its servers takes connections.
    pub fn is_reachable(&self) -> bool {
        self.servers.all.iter().any(|server| server.health.is_reachable())
    }

    /// Whether a request would most likely wait in vain.
    pub fn is_down(&self) -> bool {
        self.servers.all.iter().all(|server| server.health.is_down())
    }

    /// Whether every request has gone unanswered for some seconds.
    pub fn is_stalled(&self) -> bool {
        self.servers.all.iter().all(|server| server.health.is_stalled())
    }

    pub async fn until_unreachable(&self) {
        loop {
            join_all(self.servers.all.iter().map(|server| server.health.until_unreachable())).await;
            if !self.is_reachable() {
                return;
            }
        }
    }

    /// Each server, and whether it is well. With no backup, only a lost connection counts against it.
    pub fn standings(&self) -> impl Iterator<Item = (&config::Origin, bool)> {
        let is_well = |server: &Server| {
            if self.servers.have_backups() {
                !server.is_out()
            } else {
                server.health.is_reachable()
            }
        };
        self.servers.all.iter().map(move |server| (&server.url, is_well(server)))
    }

    /// The times to its responses' heads, together with those of the service's other origins.
    pub fn seconds(&self) -> &Histogram {
        &self.servers.seconds
    }

    /// The status for a request that must not reach it.
    pub fn refusal(&self, method: &Method, key: &str) -> Option<StatusCode> {
        self.spec.s3.as_ref().and_then(|_| Bucket::path(method, key).err())
    }

    /// Whether its first byte is expected within `time`. If it has never been asked, a connection finds
    /// that out, in `time` at most.
    pub(super) async fn answers_within(&self, time: Duration) -> bool {
        if self.is_down() {
            return false;
        }
        if self.pace.lock().first_byte().is_none() {
            let connect = || {
                let (health, pace) = (self.servers.all[0].health.clone(), self.pace.clone());
                let timing = tokio::spawn(async move {
                    let started = Instant::now();
                    if health.connects().await {
                        pace.lock().answered_in(started.elapsed());
                    }
                });
                timing.map(drop).boxed().shared()
            };
            let _ = timeout(time, self.first_connection.get_or_init(connect).clone()).await;
        }
        self.pace.lock().first_byte().is_some_and(|expected| expected < time)
    }

    /// A bare connection to it, for a tunnel.
    pub async fn connect(&self) -> Result<TcpStream, Failure> {
        connector::dial(
            &self.spec.urls[0].authority,
            self.spec.cache.connect_timeout,
            self.spec.guard.clone(),
        )
        .await
    }

    /// Returns once the head is in, with the fields that are passed on.
    pub async fn send(&self, outbound: Outbound<'_>) -> Result<Response<Feed>, Failure> {
        let call = self.call(outbound)?;
        let method = call.method.clone();
        let again = (self.servers.have_backups() && method == Method::GET && call.is_repeatable())
            .then(|| call.clone());
        let response = self.servers.send(call).await?;
        let replay = again.map(|call| Replay::new(self.servers.clone(), call, &response));

        let (mut head, body) = response.into_parts();
        let headers = &mut head.headers;
        screen(headers, &self.spec.via);
        let is_shown =
            self.spec.s3.is_none() || Bucket::screen_response(&method, &mut head.status, headers);
        let (counts, silence) = (self.servers.counts.clone(), self.spec.cache.origin_timeout);
        let mut feed =
            Feed::new(is_shown.then_some(body), counts, None, silence, self.pace.clone());
        feed.standby = replay.map(|replay| Box::new(replay) as _);
        Ok(Response::from_parts(head, feed))
    }

    fn call(
        &self,
        Outbound { method, key, mut headers, mut upload, interims, overrides }: Outbound,
    ) -> Result<Call, Failure> {
        let path = if self.spec.s3.is_some() {
            Bucket::screen_request(&mut headers);
            upload = Upload::NONE;
            Bucket::path(&method, key).map_err(Failure::Status)?
        } else if self.spec.guard.is_some() {
            web::split(key).1.into()
        } else {
            key.into()
        };
        overrides.iter().flat_map(|it| &it.fields).for_each(|edit| edit.apply(&mut headers));
        Ok(Call { method, path, headers, upload, interims: interims.cloned() })
    }

    /// Some origins refuse a range that ends past the object, as a whole slice may.
    async fn get_clamped(&self, fetch: &Fetch<'_>) -> Result<Reply, Failure> {
        let Range { start, end } = fetch.span;
        let reply = self.get(fetch, start..end).await?;
        if reply.status != StatusCode::RANGE_NOT_SATISFIABLE || end == END {
            return Ok(reply);
        }
        match ContentRange::length_of_refusal(&reply.headers) {
            None => self.get(fetch, start..END).await,
            Some(length) if start < length && length < end => self.get(fetch, start..length).await,
            Some(_) => Ok(reply),
        }
    }

    async fn get(&self, fetch: &Fetch<'_>, span: Range<u64>) -> Result<Reply, Failure> {
        let mut headers = fetch.headers_for(&span);
        if let Some(stale) = fetch.stale {
            add_validators(&mut headers, &stale.headers);
        }
        let (stamp, sent, upload) = (fetch.purges.stamp(), now(), Upload::NONE);
        let outbound = Outbound {
            method: Method::GET,
            key: fetch.key,
            headers,
            upload,
            interims: fetch.interims,
            overrides: fetch.overrides,
        };
        let reply = Reply::of(self.send(outbound).await?, &span, stamp, sent);
        self.pace.lock().answered_in(reply.arrived.since(sent));
        Ok(reply)
    }
}

impl Upstream for Origin {
    fn fetch<'a>(&'a self, fetch: &'a Fetch) -> BoxFuture<'a, Result<Option<Reply>, Failure>> {
        Box::pin(async move { self.get_clamped(fetch).await.map(Some) })
    }
}
