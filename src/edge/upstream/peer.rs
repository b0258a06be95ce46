//! Another edge as an upstream.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::link::Link;
use super::metrics::{Counts, Kind};
use super::reply::Reply;
use super::tree::Level;
use super::wire::{Label, Question};
use crate::edge::clock::now;

pub struct Peer<'a> {
    pub link: Link,
    pub counts: &'a Counts,
    /// The most that its head may take, if that is less than usual.
    pub within: Duration,
}

impl Upstream for Peer<'_> {
    fn fetch<'a>(&'a self, fetch: &'a Fetch) -> BoxFuture<'a, Result<Option<Reply>, Failure>> {
        Box::pin(async move {
            let reply = self.ask(fetch).await;
            self.counts.note(&reply, &self.link.name);
            reply
        })
    }
}

impl Peer<'_> {
    /// `None` too if this edge's lease does not let it rely on a peer.
    async fn ask(&self, fetch: &Fetch<'_>) -> Result<Option<Reply>, Failure> {
        let (Self { link, counts, within }, service) = (self, fetch.service);
        let Some(asking) = fetch.purges.ask(service.lease) else { return Ok(None) };
        let (level, silence) = match counts.kind {
            Kind::Holder | Kind::Pointer => (Level::STORED_ONLY, link.holder_timeout),
            _ => (fetch.level, service.cache.origin_timeout + link.timeout),
        };
        let has = fetch.stale.map(|stale| stale.version);
        let question = Question {
            service: &service.name,
            key: fetch.key,
            level,
            has,
            overrides: fetch.overrides.cloned(),
            detour: counts.kind == Kind::Detour,
            trail: fetch.trail.clone().filter(|_| counts.kind == Kind::Parent),
        };
        let mut request = question.write(fetch.headers_for(&fetch.span), asking.seen)?;
        fetch.interims.inspect(|sink| sink.listen_to(&mut request));
        let sent = now();
        let response = link.while_alive(timeout(silence.min(*within), link.send(request))).await?;
        let (mut head, body) = response.map_err(|_| Failure::TimedOut)??.into_parts();
        let (version, born) = match Label::take(&mut head.headers) {
            None => return Ok(None),
            Some(Label::Unshared) => (None, sent),
            Some(Label::Shared { version, age }) => (Some(version), sent.before(age)),
        };
        let feed = Feed::new(
            Some(body),
            Counts::clone(counts),
            Some(link.clone()),
            silence,
            link.pace.clone(),
        );
        let (status, headers) = (head.status, head.headers);
        Ok(Some(Reply { status, headers, feed, stamp: asking.stamp, born, arrived: born, version }))
    }
}
