//! Fetch: answers a GET or a HEAD that memory could not, from the disk or from a fill that it joins
//! or starts.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::answer::Answer;
use super::deliver;
use super::lookup::{Copies, Lookup, Stored};
use super::outcome::{Forward, Outcome, Source};
use crate::caching::freshness::{Reuse, Trouble};
use crate::caching::vary::Vary;
use crate::edge::clock::now;
use crate::edge::fill::{Admission, CacheRequest, Fill, Fills, Follow, Head, Own, Refusal, Waiter};
use crate::edge::object::{Object, Reach};
use crate::edge::upstream::Failure;
use crate::fleet::purge::Verdict;

/// How many fills of others a request may wait for in vain, before it insists on its own.
const SHARED_TRIES: usize = 3;
/// How often it starts over in all, before it goes round the cache.
const ROUNDS: usize = 8;

#[derive(Debug)]
pub enum Unanswered {
    /// The cache cannot help: the origin should get the request as it came.
    Bypass(Forward),
    Failed(Failure, Forward),
    /// The request may not wait for a fill.
    NotStored,
}

type Round = ControlFlow<Result<Answer, Unanswered>>;

/// With `crowded`, the request is not to wait for the origin.
pub async fn fetch(
    copies: &Copies,
    fills: &Fills,
    request: &Arc<CacheRequest>,
    crowded: bool,
) -> Result<Answer, Unanswered> {
    let mut miss =
        Miss { copies, fills, request, crowded, vary: None, useless: Vec::new(), alone: false };
    for _ in 0..ROUNDS {
        if let Break(result) = miss.round().await {
            return result;
        }
    }
    Err(Unanswered::Bypass(Forward::Bypass))
}

/// A request, and what it has learnt so far.
struct Miss<'a> {
    copies: &'a Copies,
    fills: &'a Fills,
    request: &'a Arc<CacheRequest>,
    crowded: bool,
    vary: Option<Vary>,
    /// Fills whose result was not for this request.
    useless: Vec<Arc<Fill>>,
    /// The object's responses serve one request each.
    alone: bool,
}

impl Miss<'_> {
    async fn round(&mut self) -> Round {
        let Self { copies, fills, request, .. } = *self;
        let epoch = fills.epoch(request.id);
        let (stored, reason) = match copies.look_up(request, Reach::Disk).await {
            Lookup::Fresh(Stored { object, tier, .. }) => {
                return self.deliver(&object, Outcome::local(tier.into()), None).await;
            }
            Lookup::Stale(stored) => (Some(stored), Forward::Stale),
            Lookup::Declined(stored) => {
                self.alone |= request.service().cache.policy.honor_client_no_cache;
                (Some(stored), Forward::Request)
            }
            Lookup::Absent(other) => {
                self.vary = self.vary.take().or(other.map(|it| it.terms.vary.clone()));
                let varies = self.vary.as_ref().is_some_and(|vary| *vary != Vary::default());
                (None, if varies { Forward::VaryMiss } else { Forward::UriMiss })
            }
        };
        let stale = stored.as_ref().map(|stored| &stored.object);
        self.vary = self.vary.take().or(stale.map(|it| it.terms.vary.clone()));
        if let Some(stored) = stored.as_ref().filter(|it| self.need_not_wait(it, reason)) {
            let _ = fills.join(request, stale, self.admission(epoch));
            return self.deliver(&stored.object, Outcome::local(Source::Stale), None).await;
        }
        if !request.may_start_fill() {
            return Break(Err(Unanswered::NotStored));
        }
        // A peer does better to go on at once: it may have a path to the origin, or a stale copy.
        if self.crowded || (request.is_from_peer() && !request.backend.origin.is_reachable()) {
            return self
                .fail(stored, Failure::Crowded, Outcome::forwarded(Source::Stale, reason))
                .await;
        }
        self.alone |= fills.history().is_unshared(request);
        if self.is_better_passed(stored.is_some()) {
            return Break(Err(Unanswered::Bypass(reason)));
        }
        match fills.join(request, stale, self.admission(epoch)) {
            Ok(waiter) => self.wait(waiter, stored, reason).await,
            Err(Refusal::LookAgain) => Continue(()),
            Err(Refusal::Full) => match self.stand_in(stored, &Failure::Crowded).await {
                Some(object) => self.deliver(&object, Outcome::local(Source::Stale), None).await,
                None => Break(Err(Unanswered::Bypass(Forward::Bypass))),
            },
        }
    }

    /// Whether `stored` is served as it is, while a fill revalidates it.
    fn need_not_wait(&self, stored: &Stored, reason: Forward) -> bool {
        // A peer would take a copy that a soft purge made stale for a fresh one.
        let (request, freshness) = (self.request, &stored.freshness);
        let outage = request.backend.origin.is_down().then_some(Trouble::Unreachable);
        let trouble = outage.or_else(|| self.fills.history().trouble(request.id));
        request.is_from_client()
            && ((reason == Forward::Stale && freshness.reuse(now()) == Reuse::WhileRevalidating)
                || trouble.is_some_and(|trouble| freshness.covers(trouble, now())))
    }

    fn is_better_passed(&self, is_stored: bool) -> bool {
        let request = self.request;
        // With nothing to share or revalidate, the client's own conditions save more than a fill.
        let narrow = request.is_head() || (self.alone && request.is_narrowed());
        let honored = request.service().cache.policy.honor_client_no_cache;
        (narrow && !is_stored)
            || (self.alone && request.is_from_peer())
            || (honored && request.directives().no_store)
    }

    fn admission(&self, epoch: u64) -> Admission<'_> {
        let shares = !self.alone && self.useless.len() < SHARED_TRIES;
        Admission { shares, vary: self.vary.as_ref(), useless: &self.useless, epoch }
    }

    async fn wait(&mut self, waiter: Waiter, stored: Option<Stored>, reason: Forward) -> Round {
        let Waiter { mut follow, own } = waiter;
        let collapsed = own.is_none();
        let outcome = |source, stored| Outcome { source, forward: Some(reason), collapsed, stored };
        let has_choice = self.request.is_from_peer()
            || stored.as_ref().is_some_and(|it| it.freshness.covers(Trouble::Unreachable, now()));
        let head = tokio::select! {
            biased;
            head = follow.head() => head,
            () = self.request.backend.origin.until_unreachable(), if has_choice => {
                Head::Failed(Failure::TimedOut)
            }
        };
        match (head, own) {
            (Head::Shared { object, from, kept }, own) => {
                let readable = self.copies.can_read(self.request, &object, Some(&follow));
                if readable && (own.is_some() || self.may_share(&object, follow.fill()).await) {
                    return self.deliver(&object, outcome(from.into(), kept), Some(follow)).await;
                }
                if own.is_some() {
                    return Break(Err(Unanswered::Bypass(reason)));
                }
                self.vary = Some(object.terms.vary.clone());
                self.alone |= !object.terms.freshness.is_reusable();
                self.useless.push(follow.fill().clone());
                Continue(())
            }
            (Head::Unshared, None) => {
                self.alone = true;
                Continue(())
            }
            (Head::Unshared, Some(own)) => match own.await {
                Ok(own) => self.deliver_own(own, outcome(Source::Pass, false), reason).await,
                Err(_) => Continue(()),
            },
            (Head::Failed(failure), _) => {
                self.fail(stored, failure, outcome(Source::Stale, false)).await
            }
        }
    }

    /// `outcome` is for a stale copy, should one stand in.
    async fn fail(&self, stored: Option<Stored>, failure: Failure, outcome: Outcome) -> Round {
        match self.stand_in(stored, &failure).await {
            Some(object) => self.deliver(&object, outcome, None).await,
            None => {
                Break(Err(Unanswered::Failed(failure, outcome.forward.unwrap_or(Forward::Stale))))
            }
        }
    }

    /// Whether the result of another request's fill answers this one.
    async fn may_share(&self, object: &Object, fill: &Fill) -> bool {
        // A fill that made the same demand has had it met, however far up.
        let declines = |request: &CacheRequest| request.declines(object, &object.terms.freshness);
        object.terms.freshness.is_reusable()
            && (!declines(self.request) || declines(fill.request()))
            && object.key == self.request.key
            && object.answers(&**self.request)
            && self.copies.standing(self.request, object).await == Verdict::Intact
    }

    /// The copy that is served in place of `failure`.
    async fn stand_in(&self, stored: Option<Stored>, failure: &Failure) -> Option<Arc<Object>> {
        stored.filter(|_| !self.request.is_from_peer())?;
        // The wait may have been long, and a purge may have come meanwhile.
        let stored = self.copies.look_up(self.request, Reach::Disk).await.into_stored()?;
        stored.freshness.covers(failure.trouble(), now()).then_some(stored.object)
    }

    async fn deliver_own(&self, own: Own, outcome: Outcome, reason: Forward) -> Round {
        match own {
            Own::Confirmed(object) => {
                let round = self.deliver(&object, outcome, None).await;
                round.map_break(|it| it.map(|answer| Answer { object: None, ..answer }))
            }
            Own::Reply(reply) => Break(match deliver::reply(self.request, *reply) {
                Some(response) => Ok(Answer { response, outcome, object: None }),
                None => Err(Unanswered::Bypass(reason)),
            }),
        }
    }

    async fn deliver(
        &self,
        object: &Arc<Object>,
        outcome: Outcome,
        follow: Option<Follow>,
    ) -> Round {
        Break(match deliver::object(self.fills, self.request, object, outcome, follow).await {
            Ok(answer) => Ok(answer),
            Err(_) if !self.request.may_start_fill() => Err(Unanswered::NotStored),
            Err(Failure::Changed | Failure::Gap) => return Continue(()),
            Err(Failure::Status(_)) => Err(Unanswered::Bypass(Forward::Partial)),
            Err(failure) => Err(Unanswered::Failed(failure, Forward::Partial)),
        })
    }
}
