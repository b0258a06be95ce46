//! A service's origin.

mod pool;

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{DATE, VIA};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};
use parking_lot::Mutex;
use rustls::ClientConfig;

use pool::Pool;
pub use pool::Upload;

use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::metrics::{Counts, Kind, Metrics};
use super::reply::Reply;
use super::wire;
use crate::caching::conditional::add_validators;
use crate::caching::freshness::birth;
use crate::caching::headers::{remove_hop_by_hop, remove_where};
use crate::config::Service;
use crate::edge::clock::now;

/// A failing origin is logged this often, and counted every time.
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);

pub struct Origin {
    service: Service,
    via: HeaderValue,
    pool: Pool,
    counts: Counts,
    complained: Mutex<Option<Instant>>,
}

/// A request, as the origin is to get it.
pub struct Outbound<'a> {
    pub method: Method,
    pub key: &'a str,
    pub headers: HeaderMap,
    pub upload: Upload,
}

impl Origin {
    pub fn new(service: &Service, via: HeaderValue, tls: ClientConfig, metrics: &Metrics) -> Self {
        Self {
            service: service.clone(),
            via,
            pool: Pool::new(service, tls),
            counts: metrics.of(Kind::Origin).clone(),
            complained: Mutex::new(None),
        }
    }

    /// Whether it can go on serving after a reload.
    pub fn suits(&self, service: &Service, via: &HeaderValue) -> bool {
        let Service { name, origin, cache, .. } = &self.service;
        (name, origin, cache, &self.via) == (&service.name, &service.origin, &service.cache, via)
    }

    /// Returns once the head is in, with the fields that are passed on.
    pub async fn send(&self, outbound: Outbound<'_>) -> Result<Response<Feed>, Failure> {
        let Outbound { method, key, headers, upload } = outbound;
        let mut request = Request::new(());
        *request.method_mut() = method;
        *request.headers_mut() = headers;
        *request.uri_mut() = Uri::try_from(format!("{}{key}", self.service.origin))
            .map_err(|error| Failure::connection(&error))?;
        let answer = self.pool.send(request, upload).await;
        let mut response = answer.inspect_err(|failure| self.failed(failure))?;
        self.counts.answered.inc();
        let headers = response.headers_mut();
        remove_hop_by_hop(headers);
        remove_where(headers, wire::is_internal);
        headers.entry(DATE).or_insert_with(|| now().to_field());
        headers.append(VIA, self.via.clone());
        let silence = self.service.cache.origin_timeout;
        Ok(response.map(|body| Feed::new(body, self.counts.clone(), None, silence)))
    }

    async fn get(&self, fetch: &Fetch<'_>) -> Result<Reply, Failure> {
        let mut headers = fetch.headers_for(&fetch.span);
        if let Some(stale) = fetch.stale {
            add_validators(&mut headers, &stale.headers);
        }
        let (stamp, sent, upload) = (fetch.purges.stamp(), now(), Upload::Held(Bytes::new()));
        let outbound = Outbound { method: Method::GET, key: fetch.key, headers, upload };
        let (head, feed) = self.send(outbound).await?.into_parts();
        let born = birth(&head.headers, sent, now());
        Ok(Reply { status: head.status, headers: head.headers, feed, stamp, born, version: None })
    }

    fn failed(&self, failure: &Failure) {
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
        Box::pin(async move { self.get(fetch).await.map(Some) })
    }
}
