//! The memory tier.
//!
//! A small value is kept packed. When it is asked for, it is also kept ready for a while.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, Once, Weak};

use nix::sys::prctl::set_thp_disable;
use parking_lot::{Mutex, RwLock};

use super::entry::{DigestKey, Key, Value};
use super::metrics::TierMetrics;
use crate::caching::eviction::{Cache, Policy};
use crate::caching::pix::FetchTime;

/// What an entry costs beyond its value: the policy's record and history, its table slot, and its
/// [`Resident`].
const ENTRY_BYTES: usize = 320;
/// A shard has to hold many slices for a policy to have a choice.
const MIN_SHARD_BYTES: usize = 32 << 20;
const MAX_SHARDS: usize = 16;
/// Unpacked copies get this part of the capacity.
const UNPACKED_SHARE: usize = 8;
/// Promoting a large body costs about what it saves in so many hits.
const PROMOTE_AT_HITS: u32 = 6;
/// Huge pages speed up a large cache, and would be most of a small one.
const HUGE_PAGES_FROM: i64 = 64 << 20;

/// Values ready to be served.
pub struct Memory<V: Value> {
    cache: Cache<Key, Arc<Resident<V>>>,
    capacity: usize,
    unpacked: Mutex<Unpacked<V>>,
    /// The most that unpacked copies and the disks' indexes have each taken.
    reserved: [AtomicUsize; 2],
    limiting: Mutex<()>,
    metrics: TierMetrics,
}

/// One value, from when it is stored under a key until it leaves or is replaced.
pub struct Resident<V> {
    /// Empty unless it is kept packed.
    packed: Box<[u8]>,
    ready: RwLock<Option<Arc<V>>>,
    hits: AtomicU32,
    cost: u32,
}

/// Oldest first, each with what its copy costs.
struct Unpacked<V> {
    residents: VecDeque<(Weak<Resident<V>>, usize)>,
    bytes: usize,
}

impl<V: Value> Memory<V> {
    pub fn new(policy: Policy, capacity: usize, metrics: TierMetrics) -> Self {
        let shards = (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS);
        let counted = metrics.clone();
        let cache = Cache::shared(policy, capacity, shards, move |resident: &Arc<Resident<V>>| {
            counted.evictions.inc();
            count(&counted, resident.cost, -1);
        });
        metrics.capacity.set(capacity as i64);
        let unpacked = Mutex::new(Unpacked { residents: VecDeque::new(), bytes: 0 });
        Self {
            cache,
            capacity,
            unpacked,
            reserved: Default::default(),
            limiting: Mutex::new(()),
            metrics,
        }
    }

    /// The value, and how many hits it has had with this one.
    pub fn get(&self, key: &Key) -> Option<(Arc<V>, u32)> {
        let found = self.cache.read(key, |resident| {
            let hits = resident.hits.fetch_add(1, Relaxed).wrapping_add(1);
            let ready = resident.ready.read().clone().filter(|_| hits != PROMOTE_AT_HITS);
            (ready.ok_or_else(|| resident.clone()), hits)
        });
        let (ready, hits) = found?;
        Some((ready.map_or_else(|resident| self.make_ready(&resident), Some)?, hits))
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.cache.contains(key)
    }

    /// Whether the key's value is still this very one.
    pub fn holds(&self, key: &Key, value: &Arc<V>) -> bool {
        self.cache.read(key, |resident| {
            resident.ready.read().as_ref().is_some_and(|it| Arc::ptr_eq(it, value))
        }) == Some(true)
    }

    pub fn houses(&self, key: &Key, resident: &Arc<Resident<V>>) -> bool {
        self.cache.read(key, |found| Arc::ptr_eq(found, resident)) == Some(true)
    }

    pub fn insert(&self, key: Key, value: &Arc<V>, time: FetchTime) {
        self.remove(&key);
        let (cost, packed, ready) = match value.pack() {
            Some(packed) => (packed.len() + ENTRY_BYTES, packed, None),
            None => (cost(&**value), Box::default(), Some(value.clone())),
        };
        let resident = Resident { packed, ready: ready.into(), hits: 0.into(), cost: cost as u32 };
        if self.cache.insert_costing(key, resident.into(), cost, time) {
            count(&self.metrics, cost as u32, 1);
        }
        static HUGE_PAGES: Once = Once::new();
        if self.metrics.bytes.get() > HUGE_PAGES_FROM {
            HUGE_PAGES.call_once(|| _ = set_thp_disable(false));
        }
    }

    pub fn remove(&self, key: &Key) {
        if let Some(resident) = self.cache.remove(key) {
            count(&self.metrics, resident.cost, -1);
        }
    }

    /// Shows `visit` every entry but slices. It must be quick, and must not use the store.
    pub fn for_each_head(&self, mut visit: impl FnMut(&Key, &Arc<Resident<V>>)) {
        self.cache.for_each(|key, resident| {
            if !key.part.is_slice() {
                visit(key, resident);
            }
        });
    }

    /// Leaves `bytes`, up to half the capacity, to the disks' indexes.
    pub fn lend(&self, bytes: usize) {
        self.reserve(&self.reserved[1], bytes.min(self.capacity / 2));
    }

    fn make_ready(&self, resident: &Arc<Resident<V>>) -> Option<Arc<V>> {
        let ready = resident.ready.read().clone();
        if let Some(value) = ready {
            let Some(promoted) = value.promote().map(Arc::new) else { return Some(value) };
            *resident.ready.write() = Some(promoted.clone());
            return Some(promoted);
        }
        let value = resident.value()?;
        *resident.ready.write() = Some(value.clone());
        let (mut unpacked, cost) = (self.unpacked.lock(), cost(&*value));
        unpacked.residents.push_back((Arc::downgrade(resident), cost));
        unpacked.bytes += cost;
        while unpacked.bytes > self.capacity / UNPACKED_SHARE
            && let Some((oldest, cost)) = unpacked.residents.pop_front()
        {
            unpacked.bytes -= cost;
            if let Some(oldest) = oldest.upgrade() {
                oldest.ready.write().take();
            }
        }
        let bytes = unpacked.bytes;
        drop(unpacked);
        self.reserve(&self.reserved[0], bytes);
        Some(value)
    }

    fn reserve(&self, account: &AtomicUsize, bytes: usize) {
        // A resize locks every shard, so it is done in steps.
        let bytes = bytes.next_multiple_of((self.capacity / 64).max(1));
        if account.fetch_max(bytes, Relaxed) < bytes {
            let _turn = self.limiting.lock();
            self.cache.limit(
                self.capacity - self.reserved.iter().map(|it| it.load(Relaxed)).sum::<usize>(),
            );
        }
    }
}

impl<V: Value> Resident<V> {
    /// This does not count as a hit.
    pub fn value(&self) -> Option<Arc<V>> {
        let ready = self.ready.read().clone();
        ready.or_else(|| V::unpack(&self.packed).map(Arc::new))
    }

    pub fn digest_key(&self) -> Option<DigestKey> {
        match self.packed.first_chunk() {
            Some(key) => Some(*key).filter(|key| *key != DigestKey::default()),
            None => self.ready.read().as_ref()?.digest_key(),
        }
    }
}

/// All the memory that keeping `value` ready takes.
pub fn cost<V: Value>(value: &V) -> usize {
    value.weight() + size_of::<V>() + ENTRY_BYTES
}

fn count(metrics: &TierMetrics, cost: u32, sign: i64) {
    metrics.entries.add(sign);
    metrics.bytes.add(sign * i64::from(cost));
}
