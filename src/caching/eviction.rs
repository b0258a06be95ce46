//! What a full cache gives up.
//!
//! The edge's memory, the edge's disk and the simulator all use [`Cache`], so what the simulator
//! says of a policy holds for the edge.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::str::FromStr;
use std::sync::Arc;

use foldhash::quality::FixedState;
use foyer_common::event::{Event, EventListener};
use foyer_memory::{
    CacheBuilder, EvictionConfig, FifoConfig, LfuConfig, LruConfig, S3FifoConfig, SieveConfig,
};
use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};

use super::pix::{FetchTime, Pix};

/// A map that keeps the sum of its entries' weights within a capacity.
pub struct Cache<K: Item + Hash + Eq, V: Item> {
    inner: Inner<K, V>,
    capacity: usize,
    shards: usize,
}

enum Inner<K: Item + Hash + Eq, V: Item> {
    Foyer(foyer_memory::Cache<K, Weighted<V>, FixedState>),
    /// foyer's policies cannot be told what an entry costs to fetch.
    Pix(PixShards<K, V>),
}

struct PixShards<K, V> {
    shards: Vec<Mutex<Pix<K, V>>>,
    hasher: FixedState,
    evicted: Option<Evicted<V>>,
}

impl<K: Item + Hash + Eq + Clone, V: Item> Cache<K, V> {
    /// A cache whose contents depend on nothing but the calls made to it.
    pub fn new(policy: Policy, capacity: usize) -> Self {
        Self::build(policy, capacity, 1, 0, None)
    }

    /// A cache for keys that strangers choose, split into `shards` equal parts that lock apart.
    ///
    /// `evicted` is shown each value that is pushed out to make room.
    pub fn shared(
        policy: Policy,
        capacity: usize,
        shards: usize,
        evicted: impl Fn(&V) + Item,
    ) -> Self {
        Self::build(policy, capacity, shards, fastrand::u64(..), Some(Box::new(evicted)))
    }

    fn build(
        policy: Policy,
        capacity: usize,
        shards: usize,
        seed: u64,
        evicted: Option<Evicted<V>>,
    ) -> Self {
        let Some(config) = policy.config(capacity, shards) else {
            let all = (0..shards).map(|_| Pix::new(capacity / shards, !seed).into()).collect();
            return Self {
                inner: Inner::Pix(PixShards {
                    shards: all,
                    hasher: FixedState::with_seed(seed),
                    evicted,
                }),
                capacity,
                shards,
            };
        };
        let mut builder = CacheBuilder::new(capacity)
            .with_shards(shards)
            .with_eviction_config(config)
            .with_hash_builder(FixedState::with_seed(seed))
            .with_weighter(|_: &K, entry: &Weighted<V>| entry.weight);
        if let Some(evicted) = evicted {
            builder = builder.with_event_listener(Arc::new(Listener(evicted, PhantomData)));
        }
        Self { inner: Inner::Foyer(builder.build()), capacity, shards }
    }

    /// Adds or replaces an entry. One that could never fit is refused, and evicts no other.
    pub fn insert(&self, key: K, value: V, weight: usize) -> bool {
        self.insert_costing(key, value, weight, FetchTime::default())
    }

    /// The same, for an entry whose time to fetch is known.
    pub fn insert_costing(&self, key: K, value: V, weight: usize, time: FetchTime) -> bool {
        let fits = weight <= self.capacity / self.shards;
        match &self.inner {
            Inner::Foyer(cache) => {
                // foyer makes room before it notices that the key is there already.
                cache.remove(&key);
                fits.then(|| cache.insert(key, Weighted { value, weight }));
            }
            Inner::Pix(pix) => {
                let mut shard = pix.of(&key);
                shard.remove(&key);
                let evicted = fits.then(|| shard.insert(key, value, weight, time));
                drop(shard);
                pix.report(evicted.unwrap_or_default());
            }
        }
        fits
    }

    /// Looks an entry up, which counts in its favour.
    pub fn get(&self, key: &K) -> Option<V>
    where
        V: Clone,
    {
        self.read(key, V::clone)
    }

    /// Like [`get`](Self::get), for a caller that wants only part of the value.
    pub fn read<T>(&self, key: &K, read: impl FnOnce(&V) -> T) -> Option<T> {
        match &self.inner {
            Inner::Foyer(cache) => cache.get(key).map(|entry| read(&entry.value().value)),
            Inner::Pix(pix) => pix.of(key).get(key).map(read),
        }
    }

    /// Whether the key is there. This does not count in its favour.
    pub fn contains(&self, key: &K) -> bool {
        match &self.inner {
            Inner::Foyer(cache) => cache.contains(key),
            Inner::Pix(pix) => pix.of(key).contains(key),
        }
    }

    /// Takes an entry out.
    pub fn remove(&self, key: &K) -> Option<V>
    where
        V: Clone,
    {
        match &self.inner {
            Inner::Foyer(cache) => cache.remove(key).map(|entry| entry.value().value.clone()),
            Inner::Pix(pix) => pix.of(key).remove(key),
        }
    }

    /// Shows every entry to `visit`, which runs under a shard's lock and must not use the cache.
    pub fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        match &self.inner {
            // foyer has no iterator, but asks this predicate about every entry before it first waits.
            Inner::Foyer(cache) => {
                let flush_none = cache.flush_if(|key, entry| {
                    visit(key, &entry.value);
                    false
                });
                flush_none.now_or_never();
            }
            Inner::Pix(pix) => pix
                .shards
                .iter()
                .for_each(|shard| shard.lock().iter().for_each(|(key, value)| visit(key, value))),
        }
    }

    /// Holds the entries to `capacity`, at most the one that the cache was made with.
    pub fn limit(&self, capacity: usize) {
        let capacity = capacity.min(self.capacity);
        match &self.inner {
            Inner::Foyer(cache) => {
                if let Err(error) = cache.resize(capacity) {
                    tracing::warn!("cannot resize the memory cache: {error}");
                }
            }
            Inner::Pix(pix) => {
                for mut shard in pix.shards.iter().map(Mutex::lock) {
                    shard.capacity = capacity / self.shards;
                    pix.report(shard.shrink_to(capacity / self.shards));
                }
            }
        }
    }
}

impl<K: Hash, V> PixShards<K, V> {
    fn of(&self, key: &K) -> MutexGuard<'_, Pix<K, V>> {
        self.shards[self.hasher.hash_one(key) as usize % self.shards.len()].lock()
    }

    fn report(&self, values: Vec<V>) {
        self.evicted.iter().for_each(|evicted| values.iter().for_each(evicted));
    }
}

/// The rule that picks what to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Policy {
    /// A short probation for newcomers, so that one-off requests cannot flush the rest.
    #[default]
    S3Fifo,
    /// A hand sweeps the entries, and spares those hit since it last passed.
    Sieve,
    /// The least recently used.
    Lru,
    /// The least frequently used, by a decaying estimate (W-TinyLFU).
    Lfu,
    /// The oldest.
    Fifo,
    /// The least likely to be used, for the time that it would take to fetch again.
    Pix,
}

impl Policy {
    /// Every policy, the default first.
    pub const ALL: [Self; 6] =
        [Self::S3Fifo, Self::Sieve, Self::Lru, Self::Lfu, Self::Fifo, Self::Pix];

    /// Its name in the config and on the command line.
    pub const fn name(self) -> &'static str {
        match self {
            Self::S3Fifo => "s3fifo",
            Self::Sieve => "sieve",
            Self::Lru => "lru",
            Self::Lfu => "lfu",
            Self::Fifo => "fifo",
            Self::Pix => "pix",
        }
    }

    fn config(self, capacity: usize, shards: usize) -> Option<EvictionConfig> {
        Some(match self {
            Self::S3Fifo => S3FifoConfig::default().into(),
            Self::Sieve => SieveConfig.into(),
            Self::Lru => LruConfig { high_priority_pool_ratio: 0.0 }.into(),
            Self::Lfu => {
                // The sketch also halves its counts once per this many requests. foyer's default
                // of 2,719 forgets everything long before a large cache has turned over.
                let counters = capacity.saturating_mul(8).clamp(1 << 12, 1 << 18) / shards;
                let cmsketch_eps = std::f64::consts::E / counters as f64;
                LfuConfig { cmsketch_eps, ..LfuConfig::default() }.into()
            }
            Self::Fifo => FifoConfig::default().into(),
            Self::Pix => return None,
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Policy {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        let known = Self::ALL.into_iter().find(|policy| policy.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| UnknownPolicy(name.to_owned()))
    }
}

/// A name that is no [`Policy`]'s.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not an eviction policy; use one of {all}", all = Policy::ALL.map(Policy::name).join(", "))]
pub struct UnknownPolicy(String);

/// What a [`Cache`] can hold.
pub trait Item: Send + Sync + 'static {}

impl<T: Send + Sync + 'static> Item for T {}

struct Weighted<V> {
    value: V,
    weight: usize,
}

type Evicted<V> = Box<dyn Fn(&V) + Send + Sync>;

struct Listener<K, V>(Evicted<V>, PhantomData<K>);

impl<K: Item, V: Item> EventListener for Listener<K, V> {
    type Key = K;
    type Value = Weighted<V>;

    fn on_leave(&self, reason: Event, _: &K, entry: &Weighted<V>) {
        if reason == Event::Evict {
            (self.0)(&entry.value);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Requests in which low keys are much the likeliest.
    fn trace() -> impl Iterator<Item = u32> {
        let mut rng = fastrand::Rng::with_seed(7);
        (0..10_000).map(move |_| 2000f64.powf(rng.f64()) as u32)
    }

    fn hits(policy: Policy, capacity: usize) -> Vec<bool> {
        let cache = Cache::new(policy, capacity);
        trace().map(|key| cache.get(&key).is_some() || !cache.insert(key, (), 1)).collect()
    }

    #[test]
    fn fifo_and_lru_match_a_plain_queue_request_by_request() {
        for policy in [Policy::Fifo, Policy::Lru] {
            let mut queue = VecDeque::new();
            let expected = trace().map(|key| {
                let position = queue.iter().position(|&held| held == key);
                match position {
                    Some(_) if policy == Policy::Fifo => return true,
                    Some(position) => drop(queue.remove(position)),
                    None if queue.len() == 64 => drop(queue.pop_front()),
                    None => {}
                }
                queue.push_back(key);
                position.is_some()
            });
            assert!(expected.eq(hits(policy, 64)), "{policy}");
        }
    }

    #[test]
    fn the_newer_policies_repeat_themselves_and_beat_lru_on_skewed_traffic() {
        let count = |hits: Vec<bool>| hits.into_iter().filter(|&hit| hit).count();
        for policy in [Policy::S3Fifo, Policy::Sieve, Policy::Lfu, Policy::Pix] {
            assert_eq!(hits(policy, 64), hits(policy, 64), "{policy}");
            assert!(count(hits(policy, 64)) > count(hits(Policy::Lru, 64)), "{policy}");
        }
    }

    #[test]
    fn every_entry_is_either_listed_within_the_capacity_or_reported_evicted() {
        for policy in Policy::ALL {
            let usage = |cache: &Cache<usize, usize>| {
                let mut sum = 0;
                cache.for_each(|key, _| sum += 1 + key % 90);
                sum
            };
            let seen = Arc::new(Mutex::new(Vec::new()));
            let evicted = seen.clone();
            let cache = Cache::shared(policy, 4000, 4, move |&key| evicted.lock().push(key));
            for key in 0..1000 {
                cache.insert(key, key, 1 + key % 90);
                assert!(usage(&cache) <= 4000, "{policy}");
            }
            cache.limit(2000);
            assert!(usage(&cache) <= 2000, "{policy}");
            cache.for_each(|&key, _| seen.lock().push(key));
            seen.lock().sort_unstable();
            assert!(seen.lock().iter().copied().eq(0..1000), "{policy}");
        }
    }

    #[test]
    fn neither_a_replacement_nor_an_entry_too_large_evicts_others() {
        let cache = Cache::new(Policy::Fifo, 10);
        cache.insert("first", 1, 5);
        cache.insert("second", 2, 5);
        assert!(cache.insert("second", 3, 5));
        assert!(!cache.insert("second", 4, 11));
        assert_eq!((cache.get(&"first"), cache.get(&"second")), (Some(1), None));
    }

    #[test]
    fn a_policy_is_named_in_any_case_and_a_wrong_name_lists_the_right_ones() {
        assert_eq!("S3FIFO".parse::<Policy>().unwrap(), Policy::S3Fifo);
        assert!("arc".parse::<Policy>().unwrap_err().to_string().contains("sieve, lru"));
    }
}
