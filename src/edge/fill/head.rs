//! The start of a fill: gets a head, and decides whom it is for and whether it is stored.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use http::{HeaderMap, StatusCode};
use tokio::sync::oneshot;

use super::context::Running;
use super::progress::{End, Head};
use super::pump::Pump;
use super::relay;
use super::transfer::Own;
use crate::caching::freshness::{Reuse, Trouble};
use crate::caching::headers::freshened;
use crate::caching::range::{END, may_refuse_range};
use crate::caching::storable::{Candidate, Terms, is_error};
use crate::edge::clock::now;
use crate::edge::object::{Object, Place, Reach, Shelf, Version, prepare, unrange};
use crate::edge::upstream::{Extent, Failure, Fetch, Reply};
use crate::fleet::purge::Verdict;
use crate::mesh::digest;

/// After a revalidation that took this long to fail, nobody with a stale copy waits for the next.
const SLOW_FAILURE: Duration = Duration::from_millis(500);

/// The task of a fill that asks for `span` of an object whose head is missing or `stale`.
pub(super) async fn fetch(
    running: Running,
    span: Range<u64>,
    stale: Option<Arc<Object>>,
    leader: oneshot::Sender<Own>,
) {
    let (mut route, started) = (running.route(), Instant::now());
    let request = &running.fill.request;
    let holder = relay::take_pointer(&running).or_else(|| request.holder.clone());
    if let Some(holder) = holder.filter(|_| stale.is_none()) {
        route.follow(holder);
    }
    let interims = request.interims.as_ref();
    let fetch = Fetch { interims, ..running.fetch(span.clone(), stale.as_deref()) };
    let fail = |failure: Failure| {
        if stale.is_some() && started.elapsed() >= SLOW_FAILURE {
            running.context.history.note_failing(running.fill.request.id, failure.trouble());
        }
        running.fill.end(End::Broken(failure));
    };
    let mut reply = match route.open(&fetch).await {
        Ok(reply) => reply,
        Err(failure) => return fail(failure),
    };
    let (status, trouble) = (reply.status, Trouble::of(reply.status));
    match (&stale, trouble) {
        (Some(stale), _) if status == StatusCode::NOT_MODIFIED => {
            return running.confirm(stale, reply, leader).await;
        }
        (Some(stale), Some(trouble)) if running.stands_in(stale, trouble).await => {
            return fail(Failure::Status(status));
        }
        _ => {}
    }
    // The client's own range may fare better than the slices around it.
    let refused = span != (0..END) && may_refuse_range(status);
    match (!refused).then(|| running.object_of(&mut reply, &span, stale.as_deref())).flatten() {
        Some((object, extent)) => {
            let kept = (stale.is_some() || relay::keeps(&running, &object, reply.feed.kind()))
                && !(trouble.is_some() && running.has_good_copy().await);
            Pump::first(&running, route, Arc::new(object), kept).run(reply, extent).await;
        }
        None => {
            // These say nothing of the object.
            let passing =
                refused || trouble.is_some() || matches!(status.as_u16(), 400 | 416 | 431);
            let outdated = stale.as_deref().filter(|_| !passing);
            running.unshared(status, outdated, Own::Reply(Box::new(reply)), leader).await;
        }
    }
}

impl Running {
    /// Takes in a 304.
    async fn confirm(&self, stale: &Object, reply: Reply, leader: oneshot::Sender<Own>) {
        let headers =
            prepare(freshened(&stale.headers, &reply.headers), stale.status, stale.length);
        let terms = self.terms(stale.status, &headers, &reply);
        let mut object = Object { headers, stamp: reply.stamp, ..stale.clone() };
        let Some(terms) = terms else {
            object.terms.freshness.born = reply.born;
            let own = Own::Confirmed(Arc::new(object));
            return self.unshared(stale.status, Some(stale), own, leader).await;
        };
        object.variant = terms.vary.variant(self.fill.request.shared());
        object.terms = terms;
        // The new stamp must not carry the old body past a purge that came before it was taken.
        if stale.verdict(&self.context.purges) == Verdict::Purged {
            self.fill.doomed.store(true, SeqCst);
            object.stamp = stale.stamp;
        }
        let object = Arc::new(object);
        self.note_shared(&object);
        self.commit(object.clone(), reply.feed.kind()).await;
        self.conclude(Head::Shared { object, from: reply.feed.kind(), kept: true });
    }

    async fn unshared(
        &self,
        status: StatusCode,
        outdated: Option<&Object>,
        own: Own,
        leader: oneshot::Sender<Own>,
    ) {
        let request = &self.fill.request;
        // Players poll for a live stream's next segment, and all want it the moment that it exists.
        if !is_error(status) && status != StatusCode::ACCEPTED {
            self.context.history.note_sharing(request, false);
        }
        if let Some(outdated) = outdated.filter(|_| !request.is_authorized()) {
            self.context.cache.discard(request.id, outdated).await;
        }
        let _ = leader.send(own);
        self.conclude(Head::Unshared);
    }

    /// Ends a fill that brings no bytes to share.
    fn conclude(&self, head: Head) {
        self.fill.progress.send_modify(|progress| {
            (progress.head, progress.end) = (Some(head), Some(End::Stopped));
        });
    }

    /// Whether `stale` is to be served in place of an error.
    async fn stands_in(&self, stale: &Object, trouble: Trouble) -> bool {
        let verdict = stale.standing(&self.context.purges, self.fill.request.service().lease).await;
        stale.freshness_after(verdict).is_some_and(|freshness| {
            !is_error(stale.status)
                && (freshness.covers(trouble, now()) || freshness.reuse(now()) != Reuse::Revalidate)
        })
    }

    /// Whether storing an error would displace a copy that may yet be served.
    async fn has_good_copy(&self) -> bool {
        let request = &*self.fill.request;
        let lookup =
            self.context.cache.lookup(request.id, &request.key, request, Reach::Disk).await;
        match lookup.found.map(|(object, _)| object).or(lookup.other) {
            Some(object) => self.stands_in(&object, Trouble::Unreachable).await,
            None => false,
        }
    }

    fn terms(&self, status: StatusCode, headers: &HeaderMap, reply: &Reply) -> Option<Terms> {
        let request = &self.fill.request;
        if (reply.feed.is_from_peer() && reply.version.is_none())
            || (is_error(status) && request.is_speculative())
        {
            return None;
        }
        let Reply { born, arrived, .. } = *reply;
        Candidate { key: &request.key, request: request.shared(), status, headers, born, arrived }
            .terms(&request.policy())
    }

    /// The object that `reply` begins, if it may be shared and holds the slices asked for.
    fn object_of(
        &self,
        reply: &mut Reply,
        asked: &Range<u64>,
        stale: Option<&Object>,
    ) -> Option<(Object, Extent)> {
        let request = &self.fill.request;
        let (extent, status) = (reply.extent()?, reply.whole_status());
        let terms = self.terms(status, &reply.headers, reply)?;
        let variant = terms.vary.variant(request.shared());
        let version =
            reply.version.unwrap_or_else(|| Version::of(status, &reply.headers, &variant));
        if reply.status == StatusCode::PARTIAL_CONTENT {
            let whole = extent.span.end == asked.end.min(extent.length?);
            if extent.span.start != asked.start || !(whole || version.is_strong()) {
                return None;
            }
        }
        let mut headers = std::mem::take(&mut reply.headers);
        unrange(&mut reply.status.clone(), &mut headers);
        // Some origins answer every revalidation in full. The slices stored so far are still good.
        let same = stale.filter(|stale| {
            (stale.version, stale.length) == (version, extent.length)
                && stale.verdict(&self.context.purges) != Verdict::Purged
        });
        let shelf = same.and_then(Object::shelf).unwrap_or_else(|| Shelf(fastrand::u64(..)));
        let object = Object {
            service: request.service().name.as_str().into(),
            key: request.key.clone(),
            digest_key: digest::key_of(&request.service().url_of(&request.key)),
            headers: prepare(headers, status, extent.length),
            stamp: reply.stamp,
            length: extent.length,
            body: Place::Slices(shelf),
            body_id: shelf,
            status,
            terms,
            variant,
            version,
        };
        Some((object, extent))
    }
}
