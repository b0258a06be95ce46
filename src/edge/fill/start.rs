//! Joins a fill, or starts one.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use prometheus::IntGauge;
use tokio::sync::oneshot;

use super::context::{Context, Running};
use super::history::History;
use super::registry::{Admission, Registry, Shard};
use super::request::{CacheRequest, partitioned};
use super::transfer::{Fill, Follow, Own};
use super::{head, pump};
use crate::edge::object::{Cache, Object, Shelf};
use crate::edge::upstream::Upstreams;
use crate::fleet::purge::Follower;
use crate::node::metrics::register;
use crate::placement::KeyId;

/// Past a service's share of this, its misses go round the cache. Downloads under way may still fetch
/// their next slices.
const MAX_FILLS: usize = 16_384;

/// A handle to all the fills of an edge.
#[derive(Clone)]
pub struct Fills(pub(super) Arc<Context>);

/// A request that waits for a fill's head.
pub struct Waiter {
    pub follow: Follow,
    /// For the request that began the fill.
    pub own: Option<oneshot::Receiver<Own>>,
}

pub enum Refusal {
    /// A fill ended since the request looked in the store, and may have been the one.
    LookAgain,
    Full,
}

impl Fills {
    pub fn new(
        cache: Cache,
        purges: Arc<Follower>,
        upstreams: Upstreams,
        metrics: &prometheus::Registry,
    ) -> prometheus::Result<Self> {
        let running =
            register(metrics, IntGauge::new("waypost_cache_fills", "Fills in progress.")?)?;
        let (history, registry, shares) = (History::new(), Registry::new(), Default::default());
        Ok(Self(Arc::new(Context { cache, purges, upstreams, history, registry, running, shares })))
    }

    pub fn history(&self) -> &History {
        &self.0.history
    }

    pub fn is_filling(&self, id: KeyId) -> bool {
        !self.0.registry.shard(id).of(id).is_empty()
    }

    /// For [`Admission::epoch`].
    pub fn epoch(&self, id: KeyId) -> u64 {
        self.0.registry.shard(id).epoch
    }

    /// Forgets an object that has changed, and keeps what is in flight for it out of the store.
    /// `place` is the key's, of the same service as `cause`.
    pub fn invalidate(&self, cause: &CacheRequest, place: KeyId) {
        let partitions = self.0.history.partitions(&cause.service().name);
        for partition in partitions.into_iter().chain([0, cause.partition()]) {
            self.invalidate_one(partitioned(place, partition));
        }
    }

    pub fn invalidate_one(&self, id: KeyId) {
        self.0.history.note_changed(id);
        self.0.registry.shard(id).of(id).iter().for_each(|fill| fill.doomed.store(true, SeqCst));
        self.0.cache.invalidate(id);
    }

    /// Joins a fill for the head of what `request` asks for, or starts one, which revalidates `stale`.
    pub fn join(
        &self,
        request: &Arc<CacheRequest>,
        stale: Option<&Arc<Object>>,
        admission: Admission,
    ) -> Result<Waiter, Refusal> {
        let mut shard = self.0.registry.shard(request.id);
        if admission.shares {
            let suits = |fill: &&Arc<Fill>| admission.suits(request, fill, &self.0.purges);
            if let Some(fill) = shard.of(request.id).iter().find(suits) {
                fill.requests.fetch_add(1, SeqCst);
                return Ok(Waiter { follow: fill.follow(), own: None });
            }
            if shard.epoch != admission.epoch {
                return Err(Refusal::LookAgain);
            }
        }
        if !self.0.shares.has_room(&request.service().name, MAX_FILLS) {
            return Err(Refusal::Full);
        }
        let span = request.slices(stale.and_then(|stale| stale.length));
        let (running, follow) = self.add(&mut shard, request, None, &span);
        drop(shard);
        self.0.history.note_partition(request);
        let (to_leader, own) = oneshot::channel();
        tokio::spawn(head::fetch(running, span, stale.cloned(), to_leader));
        Ok(Waiter { follow, own: Some(own) })
    }

    /// A fill that brings the slices of `object` from the start of `span`: one under way, or a new one.
    pub(super) fn resume(
        &self,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        span: Range<u64>,
    ) -> Option<Follow> {
        let mut shard = self.0.registry.shard(request.id);
        let brings = |fill: &&Arc<Fill>| {
            let progress = fill.progress.borrow();
            progress.shelf == object.shelf()
                && progress.reaches(span.start)
                && progress.is_near(span.start)
                && request.may_wait_for(fill.level)
        };
        if let Some(fill) = shard.of(request.id).iter().find(brings) {
            return Some(fill.follow());
        }
        if !request.may_start_fill() {
            return None;
        }
        let (running, follow) = self.add(&mut shard, request, object.shelf(), &span);
        drop(shard);
        tokio::spawn(pump::resume(running, object.clone(), span));
        Some(follow)
    }

    fn add(
        &self,
        shard: &mut Shard,
        request: &Arc<CacheRequest>,
        shelf: Option<Shelf>,
        span: &Range<u64>,
    ) -> (Running, Follow) {
        let fill = Fill::new(request, shelf, span, self.0.purges.stamp());
        shard.add(fill.clone());
        self.0.running.inc();
        let follow = fill.follow();
        (
            Running {
                context: self.0.clone(),
                fill,
                _share: self.0.shares.take(&request.service().name),
            },
            follow,
        )
    }
}
