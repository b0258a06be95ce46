//! The memory tier.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use super::metrics::TierMetrics;
use super::{Key, Value};
use crate::caching::eviction::{Cache, Policy};

/// What an entry costs beyond its value: the policy's record and history, its table slot, the
/// `Arc`'s counts, and the allocator's headers.
const ENTRY_BYTES: usize = 256;
/// A shard has to hold many slices for a policy to have a choice.
const MIN_SHARD_BYTES: usize = 32 << 20;
const MAX_SHARDS: usize = 16;

/// Values ready to be served.
pub struct Memory<V: Value> {
    cache: Cache<Key, Resident<V>>,
    capacity: usize,
    lent: AtomicUsize,
    metrics: TierMetrics,
}

struct Resident<V> {
    value: Arc<V>,
    hits: AtomicU32,
}

impl<V> Clone for Resident<V> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), hits: self.hits.load(Relaxed).into() }
    }
}

impl<V: Value> Memory<V> {
    pub fn new(policy: Policy, capacity: usize, metrics: TierMetrics) -> Self {
        let shards = (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS);
        let counted = metrics.clone();
        let cache = Cache::shared(policy, capacity, shards, move |resident: &Resident<V>| {
            counted.evictions.inc();
            count(&counted, &*resident.value, -1);
        });
        metrics.capacity.set(capacity as i64);
        Self { cache, capacity, lent: AtomicUsize::new(0), metrics }
    }

    /// The value, and how many hits it has had with this one.
    pub fn get(&self, key: &Key) -> Option<(Arc<V>, u32)> {
        self.cache.read(key, |resident| {
            (resident.value.clone(), resident.hits.fetch_add(1, Relaxed).wrapping_add(1))
        })
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.cache.contains(key)
    }

    /// Whether the key still has this very value.
    pub fn holds(&self, key: &Key, value: &Arc<V>) -> bool {
        self.cache.read(key, |resident| Arc::ptr_eq(&resident.value, value)) == Some(true)
    }

    pub fn insert(&self, key: Key, value: &Arc<V>) {
        self.remove(&key);
        let resident = Resident { value: value.clone(), hits: AtomicU32::new(0) };
        if self.cache.insert(key, resident, cost(&**value)) {
            count(&self.metrics, &**value, 1);
        }
    }

    pub fn remove(&self, key: &Key) {
        if let Some(resident) = self.cache.remove(key) {
            count(&self.metrics, &*resident.value, -1);
        }
    }

    /// Shows `visit` every entry but slices. It must be quick, and must not use the store.
    pub fn for_each_head(&self, mut visit: impl FnMut(&Key, &Arc<V>)) {
        self.cache.for_each(|key, resident| {
            if !key.part.is_slice() {
                visit(key, &resident.value);
            }
        });
    }

    /// Leaves `bytes`, up to half the capacity, to the disk's index.
    pub fn lend(&self, bytes: usize) {
        // A resize locks every shard, so it is done in steps.
        let step = (self.capacity / 64).max(1);
        let lent = (bytes.div_ceil(step) * step).min(self.capacity / 2);
        if self.lent.fetch_max(lent, Relaxed) < lent {
            self.cache.limit(self.capacity - lent);
        }
    }
}

/// All the memory that keeping `value` takes.
pub fn cost<V: Value>(value: &V) -> usize {
    value.weight() + size_of::<V>() + ENTRY_BYTES
}

fn count<V: Value>(metrics: &TierMetrics, value: &V, sign: i64) {
    metrics.entries.add(sign);
    metrics.bytes.add(sign * cost(value) as i64);
}
