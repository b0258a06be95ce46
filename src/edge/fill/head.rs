//! The start of a fill: gets a head, and decides whom it is for and whether it is stored.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use http::{HeaderMap, StatusCode};
use tokio::sync::oneshot;

use super::pump::Pump;
use super::registry::Running;
use super::reply::Extent;
use super::upstreams::Upstreams;
use super::{End, Head, Own, Reply, Upstream};
use crate::caching::freshness::Trouble;
use crate::caching::headers::freshened;
use crate::caching::range::SLICE;
use crate::caching::storable::{Candidate, Terms};
use crate::edge::failure::Failure;

use crate::edge::directory::digest_key;
use crate::edge::now;
use crate::edge::object::{Object, Place, Shelf, Version, prepare, unrange};
use crate::edge::want::Asker;
use crate::fleet::purge::Verdict;

/// The task of a fill that asks for `span` of an object whose head is missing or `stale`.
pub(super) async fn fetch(
    running: Running,
    span: Range<u64>,
    stale: Option<Arc<Object>>,
    leader: oneshot::Sender<Own>,
) {
    let mut upstreams = Upstreams::new(&running.edge, &running.fill);
    let mut reply = match upstreams.open(&span, stale.as_deref()).await {
        Ok(reply) => reply,
        Err(failure) => return running.fill.end(End::Broken(failure)),
    };
    match &stale {
        Some(stale) if reply.status == StatusCode::NOT_MODIFIED => {
            return running.confirm(stale, reply, leader).await;
        }
        Some(stale) if reply.status.is_server_error() && running.stands_in(stale).await => {
            return running.fill.end(End::Broken(Failure::Status(reply.status)));
        }
        _ => {}
    }
    match running.object_of(&mut reply, &span, stale.as_deref()) {
        Some((object, extent)) => {
            let kept = stale.is_some() || running.keeps(&object, reply.feed.upstream);
            Pump::first(&running, upstreams, Arc::new(object), kept).run(reply, extent).await;
        }
        None => {
            let status = reply.status;
            running.unshared(status, stale.as_deref(), Own::Reply(Box::new(reply)), leader).await;
        }
    }
}

impl Running {
    /// Stores a head, unless a purge or a change has overtaken the fill.
    pub(super) async fn commit(&self, object: Arc<Object>) {
        let Self { edge, fill } = self;
        let wanted =
            || !fill.doomed.load(SeqCst) && object.verdict(&edge.purges) == Verdict::Intact;
        if edge.cache.put(fill.want.id, object.clone(), wanted).await
            && object.terms.freshness.is_reusable()
        {
            edge.hints.note_stored(fill.want.id);
            edge.peers.announce(&object);
        }
    }

    /// A response that is never fresh is stored for its validators, and shared with nobody.
    pub(super) fn note_shared(&self, object: &Object) {
        self.edge.hints.note_sharing(&self.fill.want, object.terms.freshness.is_reusable());
    }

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
        object.variant = terms.vary.variant(&self.fill.want.headers);
        object.terms = terms;
        // The new stamp must not carry the old body past a purge that came before it was taken.
        if stale.verdict(&self.edge.purges) == Verdict::Purged {
            self.fill.doomed.store(true, SeqCst);
            object.stamp = stale.stamp;
        }
        let object = Arc::new(object);
        self.note_shared(&object);
        self.commit(object.clone()).await;
        self.conclude(Head::Shared { object, source: reply.source(), kept: true });
    }

    async fn unshared(
        &self,
        status: StatusCode,
        stale: Option<&Object>,
        own: Own,
        leader: oneshot::Sender<Own>,
    ) {
        let want = &self.fill.want;
        // These say nothing of the object, and a crowd should share its next fill.
        let passing = status.is_server_error() || matches!(status.as_u16(), 400 | 416 | 429 | 431);
        // Players poll for a live stream's next segment, and all want it the moment that it exists.
        if !passing && status != StatusCode::NOT_FOUND {
            self.edge.hints.note_sharing(want, false);
        }
        if let Some(stale) = stale.filter(|_| !passing && !want.is_authorized()) {
            self.edge.cache.discard(want.id, stale).await;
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

    /// Whether `stale` is to be served in place of a server error.
    async fn stands_in(&self, stale: &Object) -> bool {
        let Object { service, key, stamp, terms, .. } = stale;
        let (tags, lease): (Vec<_>, _) = (stale.tags().collect(), self.fill.want.service().lease);
        let freshness = match self.edge.purges.check(service, key, tags, *stamp, lease).await {
            Verdict::Intact => terms.freshness,
            Verdict::Soft => terms.freshness.expired(now()),
            Verdict::Doubted | Verdict::Purged => return false,
        };
        !freshness.if_error.is_zero() && freshness.covers(Trouble::ServerError, now())
    }

    fn terms(&self, status: StatusCode, headers: &HeaderMap, reply: &Reply) -> Option<Terms> {
        let want = &self.fill.want;
        if reply.feed.peer.is_some() && reply.version.is_none() {
            return None;
        }
        let (authorized, born) = (want.is_authorized(), reply.born);
        Candidate { key: &want.key, authorized, status, headers, born }
            .terms(&want.service().cache.policy)
    }

    /// The object that `reply` begins, if it may be shared and holds the slices asked for.
    fn object_of(
        &self,
        reply: &mut Reply,
        asked: &Range<u64>,
        stale: Option<&Object>,
    ) -> Option<(Object, Extent)> {
        let want = &self.fill.want;
        let (extent, status) = (reply.extent()?, reply.whole_status());
        let terms = self.terms(status, &reply.headers, reply)?;
        let variant = terms.vary.variant(&want.headers);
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
                && stale.verdict(&self.edge.purges) != Verdict::Purged
        });
        let shelf = same.and_then(Object::shelf).unwrap_or_else(|| Shelf(fastrand::u64(..)));
        let object = Object {
            service: want.service().name.as_str().into(),
            key: want.key.clone(),
            digest_key: digest_key(&want.service().origin, &want.key),
            headers: prepare(headers, status, extent.length),
            stamp: reply.stamp,
            length: extent.length,
            body: Place::Slices(shelf),
            status,
            terms,
            variant,
            version,
        };
        Some((object, extent))
    }

    /// Whether to store a new object. One that a parent holds has to be asked for often enough.
    fn keeps(&self, object: &Object, upstream: Upstream) -> bool {
        let Self { edge, fill } = self;
        let want = &fill.want;
        // A slow reader of such a body has nowhere but the store to catch up from.
        let needs_store = !object.is_resumable() && object.length.is_none_or(|it| it > SLICE);
        upstream != Upstream::Parent
            || needs_store
            || want.asker == Asker::Prefetch
            || edge.hints.relay(want.id, fill.requests.load(SeqCst))
                >= want.settings.config.peering.store_after
    }
}
