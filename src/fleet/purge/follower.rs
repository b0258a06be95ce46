//! An edge's side: what the purges it has applied mean for each stored copy.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use prometheus::Registry;
use ring::rand::{SystemRandom, generate};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::log::{Log, MAX_WEIGHT};
use super::position::Seen;
use super::replica::Replica;
use super::subscription::Subscription;
use super::trust::{Standing, Validated};
use super::wire::SUBMIT_PATH;
use super::{Purge, Stamp, Verdict};
use crate::config::Config;
use crate::fleet::{CallError, Client};

/// On a request to a peer: the purges that the asker has applied.
pub const SEEN_HEADER: HeaderName = HeaderName::from_static("waypost-purges");

/// A purge reaches edges within moments of each other, so one that is behind waits a little.
const COVER_WITHIN: Duration = Duration::from_millis(150);
/// After a wait in vain, peers are refused at once for this many milliseconds.
const REFUSE_FOR: u64 = 1_000;
const SUBMIT_WITHIN: Duration = Duration::from_secs(3);

/// Follows the routers until it is dropped.
pub struct Follower {
    subscription: Arc<Subscription>,
    run: u64,
    swept_at: AtomicUsize,
    refuse_until: AtomicU64,
    _polls: AbortOnDropHandle<()>,
}

/// A pass over the store that began at this count of the log.
pub struct Sweep(u64);

/// What a request to a peer needs.
pub struct Asking {
    /// For the copy that the peer sends.
    pub stamp: Stamp,
    /// The value of [`SEEN_HEADER`].
    pub seen: HeaderValue,
}

impl Follower {
    /// `dir` is the edge's own folder. If that cannot be written, purges are kept in memory.
    pub fn start(
        name: &str,
        dir: &Path,
        config: watch::Receiver<Arc<Config>>,
        client: Client,
        registry: &Registry,
    ) -> anyhow::Result<Follower> {
        let random =
            generate(&SystemRandom::new()).map_err(|_| anyhow::anyhow!("no random source"))?;
        let run = u64::from_le_bytes(random.expose());
        let replica = Replica::for_edge(dir, registry)?;
        replica.update_at_start(|log| Some(log.plan_run(run)))?;
        let (subscription, _polls) = Subscription::start(name, replica, config, client, registry)?;
        Ok(Follower { subscription, run, swept_at: 0.into(), refuse_until: 0.into(), _polls })
    }

    /// To be taken before the origin is asked, so that a purge during the request touches its result.
    pub fn stamp(&self) -> Stamp {
        self.stamp_now(true)
    }

    /// What the purges applied so far leave of a copy.
    pub fn verdict(
        &self,
        service: &str,
        key: &str,
        tags: impl IntoIterator<Item: AsRef<str>>,
        stamp: Stamp,
    ) -> Verdict {
        let replica = &self.subscription.replica;
        if stamp.run == self.run && stamp.count == replica.count() {
            return Verdict::Intact;
        }
        replica.log().verdict(service, key, tags, stamp)
    }

    /// The best that a copy can be, given that this edge may have missed a purge. It waits only in
    /// the first second after a start or a freeze.
    pub async fn at_best(&self, stamp: Stamp, lease: Option<Duration>) -> Verdict {
        let at = if stamp.run == self.run { stamp.millis() } else { 0 };
        let copy = Validated { at, by_origin: stamp.is_from_origin() };
        let standing =
            || self.subscription.trust.standing(copy, millis(lease), self.subscription.now());
        let mut found = standing();
        if let Standing::Unsettled(_) = found {
            // Boxed so that the future of every hit stays small.
            found = Box::pin(self.settle(standing)).await;
        }
        if found == Standing::Trusted { Verdict::Intact } else { Verdict::Doubted }
    }

    /// None when the lease has run out: a peer's copy could then not be served.
    pub fn ask(&self, lease: Option<Duration>) -> Option<Asking> {
        let Subscription { trust, replica, config, .. } = &*self.subscription;
        if !trust.holds_lease(millis(lease), self.subscription.now()) {
            return None;
        }
        // The stamp first, so that the peer has applied every purge that the stamp is past.
        let stamp = self.stamp_now(false);
        let config = config.borrow().clone();
        // A new edge may have no way to learn the log of a router that has left.
        let seen = replica.log().head().seen.to_header(|r| config.router_named(r).is_some())?;
        Some(Asking { stamp, seen })
    }

    /// Whether this edge has applied every purge that a peer has, going by its [`SEEN_HEADER`].
    pub async fn covers(&self, seen: Option<&HeaderValue>) -> bool {
        let Some(theirs) = seen.and_then(Seen::from_header) else { return false };
        let Subscription { replica, hurry, .. } = &*self.subscription;
        let covers = |log: &Log| log.head().seen.covers(&theirs);
        if covers(&replica.log()) {
            return true;
        }
        if self.subscription.now() < self.refuse_until.load(Ordering::Relaxed) {
            return false;
        }
        hurry.notify_waiters();
        let caught_up = timeout(COVER_WITHIN, replica.wait_for(covers)).await.is_ok();
        if !caught_up {
            self.refuse_until.store(self.subscription.now() + REFUSE_FOR, Ordering::Relaxed);
        }
        caught_up
    }

    /// Whether a copy of this `age`, from a cache that does not follow the log, may have been purged.
    pub fn may_have_purged(
        &self,
        service: &str,
        key: &str,
        tags: impl IntoIterator<Item: AsRef<str>>,
        age: Duration,
    ) -> bool {
        let replica = &self.subscription.replica;
        // Ages come in whole seconds.
        let is_older = age + Duration::from_secs(1) >= replica.last_purge.read().elapsed();
        is_older && replica.log().names(service, key, tags)
    }

    /// Where [`Self::after`] starts, for the purges that come from now on.
    pub fn count(&self) -> u64 {
        self.subscription.replica.count()
    }

    /// Waits for purges beyond `count`, and moves that past them.
    pub async fn after(&self, count: &mut u64) -> Vec<Purge> {
        let replica = &self.subscription.replica;
        replica.wait_for(|log| log.head().count > *count).await;
        let log = replica.log();
        log.since(std::mem::replace(count, log.head().count)).cloned().collect()
    }

    /// Has the first router that answers record `purges` for the fleet. With no router it does nothing.
    pub async fn submit(&self, purges: &[Purge]) -> Result<(), CallError> {
        let (config, mut outcome) = (self.subscription.config.borrow().clone(), Ok(()));
        for router in &config.routers {
            outcome = self
                .subscription
                .client
                .call(router.peer_address(), SUBMIT_PATH, &purges, SUBMIT_WITHIN)
                .await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// The edges that the routers hold to be down or drained. Empty while no router is in reach.
    pub fn unavailable(&self) -> Arc<BTreeSet<String>> {
        self.subscription.unavailable.load_full()
    }

    /// Returns each time that half a log of purges has come in, which leaves the other half as time
    /// to [`Self::renew`] the stored copies before the log is trimmed past their stamps.
    pub async fn sweep_due(&self) -> Sweep {
        let due = self.swept_at.load(Ordering::Relaxed) + MAX_WEIGHT / 2;
        if let Ok(total) =
            self.subscription.replica.taken_in().wait_for(|total| *total >= due).await
        {
            self.swept_at.store(*total, Ordering::Relaxed);
        }
        Sweep(self.subscription.replica.count())
    }

    /// Records that `sweep` is done, so that a restart does not repeat it.
    pub async fn swept(&self, sweep: Sweep) {
        // An edge's replica logs and counts a failure to write, and carries on.
        let _ = self.subscription.replica.update(move |log| Some(log.plan_swept(sweep.0))).await;
    }

    /// A stamp that no longer depends on the purges so far, if they have left the copy intact.
    pub fn renew(
        &self,
        service: &str,
        key: &str,
        tags: impl IntoIterator<Item: AsRef<str>>,
        stamp: Stamp,
    ) -> Option<Stamp> {
        let at = if stamp.run == self.run { stamp.millis() } else { 0 };
        let renewed =
            Stamp::new(self.run, self.subscription.replica.count(), at, stamp.is_from_origin());
        (self.verdict(service, key, tags, stamp) == Verdict::Intact).then_some(renewed)
    }

    fn stamp_now(&self, from_origin: bool) -> Stamp {
        let now = self.subscription.now();
        // A fill that begins after a freeze is not from before it.
        self.subscription.trust.woke(now);
        Stamp::new(self.run, self.subscription.replica.count(), now, from_origin)
    }

    async fn settle(&self, standing: impl Fn() -> Standing) -> Standing {
        let mut polled = self.subscription.polled.subscribe();
        loop {
            match standing() {
                Standing::Unsettled(until) => {
                    let left = Duration::from_millis(until.saturating_sub(self.subscription.now()));
                    let _ = timeout(left, polled.changed()).await;
                }
                settled => return settled,
            }
        }
    }
}

fn millis(lease: Option<Duration>) -> Option<u64> {
    lease.map(|lease| lease.as_millis() as u64)
}
