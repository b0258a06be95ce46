//! A service's origin.

mod connector;
mod health;
mod pool;
mod record;

use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::header::{CONTENT_RANGE, DATE, VIA};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use parking_lot::Mutex;
use prometheus::IntCounter;
use rustls::ClientConfig;
use tokio::time::timeout;

use health::{Health, Probe};
use pool::Pool;
pub use pool::Upload;

use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::interim::InterimSink;
use super::metrics::{Counts, Kind, Metrics};
use super::pace::Pace;
use super::reply::Reply;
use super::wire;
use crate::caching::conditional::add_validators;
use crate::caching::freshness::birth;
use crate::caching::headers::{remove_hop_by_hop, remove_where};
use crate::caching::range::{ContentRange, END};
use crate::config::Service;
use crate::edge::clock::now;

/// A failing origin is logged this often, and counted every time.
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);

pub struct Origin {
    pub health: Arc<Health>,
    pub(super) pace: Arc<Mutex<Pace>>,
    /// The time to connect, for as long as no request has been timed.
    first_connection: OnceLock<Shared<BoxFuture<'static, ()>>>,
    service: Service,
    via: HeaderValue,
    pool: Pool,
    counts: Counts,
    responses: [IntCounter; 5],
    complained: Mutex<Option<Instant>>,
}

/// A request, as the origin is to get it.
pub struct Outbound<'a> {
    pub method: Method,
    pub key: &'a str,
    pub headers: HeaderMap,
    pub upload: Upload,
    pub interims: Option<&'a InterimSink>,
}

impl Origin {
    pub fn new(service: &Service, via: HeaderValue, tls: ClientConfig, metrics: &Metrics) -> Self {
        let connector = connector::connector(tls, service.cache.connect_timeout);
        let probe = Probe {
            connector: connector.clone(),
            uri: service.origin.to_string().parse().unwrap_or_default(),
            within: service.cache.connect_timeout,
            up: metrics.origin_up(&service.name),
        };
        Self {
            health: Health::new(probe),
            pace: Arc::default(),
            first_connection: OnceLock::new(),
            service: service.clone(),
            via,
            pool: Pool::new(&connector, service.cache.origin_timeout),
            responses: metrics.origin_responses(&service.name),
            counts: metrics.of(Kind::Origin).clone(),
            complained: Mutex::new(None),
        }
    }

    /// Whether it can go on serving after a reload.
    pub fn suits(&self, service: &Service, via: &HeaderValue) -> bool {
        let Service { name, origin, cache, .. } = &self.service;
        (name, origin, cache, &self.via) == (&service.name, &service.origin, &service.cache, via)
    }

    /// Whether its first byte is expected within `time`. If it has never been asked, a connection finds
    /// that out, in `time` at most.
    pub(super) async fn answers_within(&self, time: Duration) -> bool {
        if self.health.is_down() {
            return false;
        }
        if self.pace.lock().first_byte().is_none() {
            let connect = || {
                let (health, pace) = (self.health.clone(), self.pace.clone());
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

    /// Returns once the head is in, with the fields that are passed on.
    pub async fn send(&self, outbound: Outbound<'_>) -> Result<Response<Feed>, Failure> {
        let Outbound { method, key, headers, upload, interims } = outbound;
        let mut request = Request::new(());
        *request.method_mut() = method;
        *request.headers_mut() = headers;
        *request.uri_mut() = Uri::try_from(format!("{}{key}", self.service.origin))
            .map_err(|error| Failure::connection(&error))?;
        interims.inspect(|sink| sink.listen_to(&mut request));
        let sent = Instant::now();
        self.health.sent(sent);
        let mut exchange = pin!(self.pool.send(request, upload, !self.health.is_reachable()));
        let mut response = loop {
            match timeout(record::DOUBT_AFTER, &mut exchange).await {
                Ok(answer) => break answer.inspect_err(|failure| self.failed(failure, sent))?,
                Err(_) => self.health.waited(),
            }
        };
        self.health.answered();
        self.counts.answered.inc();
        self.responses[usize::from(response.status().as_u16() / 100).clamp(2, 5) - 1].inc();
        let headers = response.headers_mut();
        remove_hop_by_hop(headers);
        remove_where(headers, wire::is_internal);
        headers.entry(DATE).or_insert_with(|| now().to_field());
        headers.append(VIA, self.via.clone());
        let silence = self.service.cache.origin_timeout;
        Ok(response
            .map(|body| Feed::new(body, self.counts.clone(), None, silence, self.pace.clone())))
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
        let (stamp, sent, upload) = (fetch.purges.stamp(), now(), Upload::Held(Bytes::new()));
        let outbound = Outbound {
            method: Method::GET,
            key: fetch.key,
            headers,
            upload,
            interims: fetch.interims,
        };
        let (head, feed) = self.send(outbound).await?.into_parts();
        let (mut status, mut headers, arrived) = (head.status, head.headers, now());
        self.pace.lock().answered_in(arrived.since(sent));
        // Some send a part under a 200, and others the whole under the range that was asked for.
        if status == StatusCode::OK
            && let Some(part) = ContentRange::of_response(&headers)
        {
            match feed.remaining() == Some(part.length) || span == (0..END) && part.is_whole() {
                true => drop(headers.remove(CONTENT_RANGE)),
                false => status = StatusCode::PARTIAL_CONTENT,
            }
        }
        let born = birth(&headers, sent, arrived);
        Ok(Reply { status, headers, feed, stamp, born, arrived, version: None })
    }

    fn failed(&self, failure: &Failure, sent: Instant) {
        self.health.failed(failure, sent);
        self.responses[0].inc();
        self.counts.failed.inc();
        let mut last = self.complained.lock();
        if last.is_none_or(|last| last.elapsed() > COMPLAIN_EVERY) {
            *last = Some(Instant::now());
            let Service { name, origin, .. } = &self.service;
            tracing::warn!("cannot fetch from {origin}, the origin of `{name}`: {failure}");
        }
    }
}

impl Upstream for Origin {
    fn fetch<'a>(&'a self, fetch: &'a Fetch) -> BoxFuture<'a, Result<Option<Reply>, Failure>> {
        Box::pin(async move { self.get_clamped(fetch).await.map(Some) })
    }
}
