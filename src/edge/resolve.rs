//! Answers a GET or a HEAD from a stored copy, or from a fill that it joins or starts.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::answer::{self, Answer};
use super::content::{Chunks, Content};
use super::failure::Failure;
use super::fill::{self, Admission, Fill, Follow, Head, Own, Reader, Seat};

use super::object::{Object, Place};
use super::outcome::{Forward, Outcome, Source};
use super::store::Tier;
use super::want::{Asker, Want};
use super::{Edge, now};
use crate::caching::freshness::{Freshness, Reuse};
use crate::caching::vary::Vary;
use crate::fleet::purge::Verdict;

/// How many fills of others a request may wait for in vain, before it insists on its own.
const SHARED_TRIES: usize = 3;
/// How often it starts over in all, before it goes round the cache.
const ROUNDS: usize = 8;

#[derive(Debug)]
pub enum Unresolved {
    /// The cache cannot help: the origin should get the request as it came.
    Bypass(Forward),
    Failed(Failure, Forward),
    /// The request may not wait for a fill.
    NotStored,
}

type Round = ControlFlow<Result<Answer, Unresolved>>;

pub async fn resolve(edge: &Arc<Edge>, want: &Arc<Want>) -> Result<Answer, Unresolved> {
    let mut search = Search { edge, want, vary: None, useless: Vec::new(), alone: false };
    for _ in 0..ROUNDS {
        if let Break(result) = search.round().await {
            return result;
        }
    }
    Err(Unresolved::Bypass(Forward::Bypass))
}

/// What a request has learnt so far.
struct Search<'a> {
    edge: &'a Arc<Edge>,
    want: &'a Arc<Want>,
    vary: Option<Vary>,
    /// Fills whose result was not for this request.
    useless: Vec<Arc<Fill>>,
    /// The object's responses serve one request each.
    alone: bool,
}

/// A stored copy that is the right variant, and has the bytes wanted or can get them.
struct Stored {
    object: Arc<Object>,
    tier: Tier,
    /// As purges and the lease leave it.
    freshness: Freshness,
}

impl Search<'_> {
    async fn round(&mut self) -> Round {
        let Self { edge, want, .. } = *self;
        let epoch = edge.fills.epoch(want.id);
        let stored = self.stored().await;
        let mut reason = match (&stored, &self.vary) {
            (Some(_), _) => Forward::Stale,
            (None, Some(vary)) if *vary != Vary::default() => Forward::VaryMiss,
            (None, _) => Forward::UriMiss,
        };
        let honored = want.service().cache.policy.honor_client_no_cache;
        if let Some(Stored { object, tier, freshness }) = &stored {
            match freshness.reuse(now()) {
                _ if honored && !freshness.satisfies(&want.directives, now()) => {
                    (reason, self.alone) = (Forward::Request, true);
                }
                Reuse::Fresh => {
                    return self.serve(object, Outcome::local((*tier).into()), None).await;
                }
                // A peer would take a copy that a soft purge made stale for a fresh one.
                Reuse::WhileRevalidating if matches!(want.asker, Asker::Get | Asker::Head) => {
                    let _ = fill::enter(edge, want, Some(object), self.admission(epoch));
                    return self.serve(object, Outcome::local(Source::Stale), None).await;
                }
                _ => {}
            }
        }
        if !want.may_wait_for(|| want.level()) {
            return Break(Err(Unresolved::NotStored));
        }
        self.alone |= edge.hints.is_unshared(want);
        // With nothing to share or revalidate, the client's own conditions save more than a fill.
        let narrow = want.asker == Asker::Head || (self.alone && !want.narrowing.is_empty());
        if (narrow && stored.is_none())
            || (self.alone && want.is_peer())
            || (honored && want.directives.no_store)
        {
            return Break(Err(Unresolved::Bypass(reason)));
        }
        let stale = stored.as_ref().map(|stored| &stored.object);
        match fill::enter(edge, want, stale, self.admission(epoch)) {
            Ok(seat) => self.wait(seat, stored, reason).await,
            Err(fill::Refusal::LookAgain) => Continue(()),
            Err(fill::Refusal::Full) => Break(Err(Unresolved::Bypass(Forward::Bypass))),
        }
    }

    async fn stored(&mut self) -> Option<Stored> {
        let Self { edge, want, .. } = *self;
        let lookup = edge.cache.lookup(want.id, &want.key, &want.headers).await;
        self.vary = self.vary.take().or(lookup.vary);
        let (object, tier) = lookup.found?;
        let freshness = match self.verdict(&object).await {
            Verdict::Intact => object.terms.freshness,
            Verdict::Soft => object.terms.freshness.expired(now()),
            Verdict::Doubted => Freshness::default(),
            Verdict::Purged => {
                edge.cache.discard(want.id, &object).await;
                return None;
            }
        };
        Reader::can_read(edge, want, &object, None).then_some(Stored { object, tier, freshness })
    }

    async fn verdict(&self, object: &Object) -> Verdict {
        let Object { service, key, stamp, .. } = object;
        let tags: Vec<_> = object.tags().collect();
        self.edge.purges.check(service, key, tags, *stamp, self.want.service().lease).await
    }

    fn admission(&self, epoch: u64) -> Admission<'_> {
        let shares = !self.alone && self.useless.len() < SHARED_TRIES;
        Admission { shares, vary: self.vary.as_ref(), useless: &self.useless, epoch }
    }

    async fn wait(&mut self, seat: Seat, stored: Option<Stored>, reason: Forward) -> Round {
        let Self { edge, want, .. } = *self;
        let Seat { mut follow, own } = seat;
        let collapsed = own.is_none();
        let outcome = |source, stored| Outcome { source, forward: Some(reason), collapsed, stored };
        let failure = match (follow.head().await, own) {
            (Head::Shared { object, source, kept }, own) => {
                let readable = Reader::can_read(edge, want, &object, Some(&follow));
                if readable && (own.is_some() || self.may_share(&object).await) {
                    return self.serve(&object, outcome(source, kept), Some(follow)).await;
                }
                if own.is_some() {
                    return Break(Err(Unresolved::Bypass(reason)));
                }
                self.vary = Some(object.terms.vary.clone());
                self.alone |= !object.terms.freshness.is_reusable();
                self.useless.push(follow.fill().clone());
                return Continue(());
            }
            (Head::Unshared, None) => {
                self.alone = true;
                return Continue(());
            }
            (Head::Unshared, Some(own)) => match own.await {
                Ok(Own::Confirmed(object)) => {
                    let served = self.serve(&object, outcome(Source::Pass, false), None).await;
                    return served
                        .map_break(|it| it.map(|answer| Answer { object: None, ..answer }));
                }
                Ok(Own::Reply(reply)) => match reply.into_response(want) {
                    Ok(response) => {
                        let outcome = outcome(Source::Pass, false);
                        return Break(Ok(Answer { response, outcome, object: None }));
                    }
                    Err(_) => return Break(Err(Unresolved::Bypass(reason))),
                },
                Err(_) => return Continue(()),
            },
            (Head::Failed(failure), _) => failure,
        };
        // The wait may have been long, and a purge may have come meanwhile.
        let stored = match stored {
            Some(_) if !want.is_peer() => self.stored().await,
            _ => None,
        };
        match stored.filter(|it| it.freshness.covers(failure.trouble(), now())) {
            Some(stored) => self.serve(&stored.object, outcome(Source::Stale, false), None).await,
            None => Break(Err(Unresolved::Failed(failure, reason))),
        }
    }

    /// Whether the result of another request's fill answers this one.
    async fn may_share(&self, object: &Object) -> bool {
        object.terms.freshness.is_reusable()
            && object.key == self.want.key
            && object.answers(&self.want.headers)
            && self.verdict(object).await == Verdict::Intact
    }

    async fn serve(
        &self,
        object: &Arc<Object>,
        mut outcome: Outcome,
        follow: Option<Follow>,
    ) -> Round {
        let Self { edge, want, .. } = *self;
        let span = want.span(object);
        let content = match &object.body {
            _ if span.is_empty() => Content::default(),
            Place::Inline(body) => {
                Content::Whole(body.slice(span.start as usize..span.end as usize))
            }
            Place::Slices(shelf) => {
                let mut reader = Reader::new(edge, want, object, *shelf, span, follow);
                // Until the head is sent, a slice that cannot be had need not break the transfer.
                match reader.prime().await {
                    Ok(Some(Source::Disk)) if outcome.source == Source::Memory => {
                        outcome.source = Source::Disk
                    }
                    Ok(Some(source @ (Source::Peer | Source::Origin)))
                        if outcome.forward.is_none() =>
                    {
                        outcome = Outcome::forwarded(source, Forward::Partial);
                    }
                    Ok(_) => {}
                    Err(_) if !want.may_wait_for(|| want.level()) => {
                        return Break(Err(Unresolved::NotStored));
                    }
                    Err(Failure::Changed | Failure::Gap) => return Continue(()),
                    Err(Failure::Status(_)) => {
                        return Break(Err(Unresolved::Bypass(Forward::Partial)));
                    }
                    Err(failure) => {
                        return Break(Err(Unresolved::Failed(failure, Forward::Partial)));
                    }
                }
                reader.into_content()
            }
        };
        let response = answer::from_object(object, &want.select(object), content, now());
        Break(Ok(Answer { response, outcome, object: Some(object.clone()) }))
    }
}
