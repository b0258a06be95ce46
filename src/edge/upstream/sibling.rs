//! A cache of another make as an upstream.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, HOST};
use http::{HeaderValue, Request, Response, Uri};
use tokio::time::timeout;

use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::metrics::Counts;
use super::reply::{Reply, screen};
use crate::caching::conditional::add_validators;
use crate::caching::headers::remove_where;
use crate::edge::clock::now;
use crate::edge::object::tags;
use crate::edge::siblings::{Sibling, Standing};

pub struct Asked<'a> {
    pub sibling: Arc<Sibling>,
    /// As a holder: how long it may be silent. `None` if it is sent a miss.
    pub from_store_within: Option<Duration>,
    pub via: &'a HeaderValue,
    pub counts: &'a Counts,
}

impl Upstream for Asked<'_> {
    fn fetch<'a>(&'a self, fetch: &'a Fetch) -> BoxFuture<'a, Result<Option<Reply>, Failure>> {
        Box::pin(async move {
            let reply = self.ask(fetch).await;
            self.counts.note(&reply, &self.sibling.config.name);
            reply
        })
    }
}

impl Asked<'_> {
    async fn ask(&self, fetch: &Fetch<'_>) -> Result<Option<Reply>, Failure> {
        let (service, mut request) = (fetch.service, Request::new(()));
        let (Some(asking), Ok(uri)) =
            (fetch.purges.ask(service.lease), Uri::try_from(service.url_of(fetch.key).concat()))
        else {
            return Ok(None);
        };
        let mut headers = fetch.headers_for(&fetch.span);
        headers.extend(uri.authority().and_then(|host| Some((HOST, host.as_str().parse().ok()?))));
        if let Some(stale) = fetch.stale {
            add_validators(&mut headers, &stale.headers);
        }
        if self.from_store_within.is_some() {
            headers.append(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        }
        (*request.uri_mut(), *request.headers_mut()) = (uri, headers);

        let (sent, silence) =
            (now(), self.from_store_within.unwrap_or(service.cache.origin_timeout));
        let response = match timeout(silence, self.sibling.send(request)).await {
            Ok(response) => response.map_err(|error| Failure::connection(&*error)),
            // A parent's silence is most likely the origin's.
            Err(_) if self.from_store_within.is_none() => return Err(Failure::TimedOut),
            Err(_) => Err(Failure::TimedOut),
        };
        let (mut head, body) =
            response.inspect_err(|_| self.sibling.standing(Standing::note_failure))?.into_parts();
        // Its own refusals and errors, of which the origin may know nothing.
        if matches!(head.status.as_u16(), ..200 | 400 | 403 | 407 | 500..)
            || head.headers.contains_key("x-squid-error")
        {
            return Ok(None);
        }
        screen(&mut head.headers, self.via);
        remove_where(&mut head.headers, |name| name == "x-cache" || name == "x-cache-lookup");
        let feed = Feed::new(Some(body), self.counts.clone(), None, silence, Arc::default());
        let reply = Reply::of(Response::from_parts(head, feed), &fetch.span, asking.stamp, sent);
        let age = reply.arrived.since(reply.born);
        let is_purged =
            fetch.purges.may_have_purged(&service.name, fetch.key, tags(&reply.headers), age);
        Ok((!is_purged).then_some(Reply { arrived: reply.born, ..reply }))
    }
}
