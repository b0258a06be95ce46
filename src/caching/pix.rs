//! PIX (Acharya et al., 1995): evict what has the least P / X.
//!
//! P is a count of requests that fades with each request to the cache. X is the inverse of the time that a
//! fetch takes. All counts fade alike, so an entry's rank changes only when it is hit.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::FixedState;

/// A count fades to 1/e in this many requests for each entry.
const MEMORY: f64 = 24.0;
/// Newcomers have this part of the capacity to themselves, or a cheap one would go before its second request.
const WINDOW_SHARE: usize = 16;
/// Places in which evicted keys' counts are kept, for each entry.
const GHOSTS: usize = 4;

/// How long an entry would take to fetch again, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FetchTime(pub u16);

impl Default for FetchTime {
    fn default() -> Self {
        Self(50)
    }
}

impl From<Duration> for FetchTime {
    fn from(time: Duration) -> Self {
        Self(time.as_millis().clamp(1, u16::MAX.into()) as u16)
    }
}

/// What keeping an object is worth. `frequency` is how often it could be had in a unit of time.
pub fn value(probability: f64, frequency: f64) -> f64 {
    probability / frequency
}

pub struct Pix<K, V> {
    entries: HashMap<K, Entry<V>>,
    /// By their rank when they were filed, which hits may since have raised.
    ranked: BTreeMap<(i64, u64), K>,
    /// Newcomers, oldest first, with their serial numbers and weights. Some have been removed.
    window: VecDeque<(K, u64, usize)>,
    window_weight: usize,
    /// A fingerprint and a count, in the place that the key's hash gives.
    ghosts: Vec<(u32, f64)>,
    hasher: FixedState,
    clock: f64,
    serial: u64,
    weight: usize,
    pub capacity: usize,
}

struct Entry<V> {
    value: V,
    weight: usize,
    /// The logarithm of its count, plus the clock.
    count: f64,
    fetch_time: FetchTime,
    serial: u64,
    filed: Option<i64>,
}

impl<V> Entry<V> {
    fn rank(&self) -> i64 {
        ((self.count + value(1.0, f64::from(self.fetch_time.0).recip()).ln()) * 1e6) as i64
    }
}

impl<K: Hash + Eq + Clone, V> Pix<K, V> {
    pub fn new(capacity: usize, seed: u64) -> Self {
        let (entries, ranked, window, ghosts) = Default::default();
        Self {
            entries,
            ranked,
            window,
            window_weight: 0,
            ghosts,
            hasher: FixedState::with_seed(seed),
            clock: 0.0,
            serial: 0,
            weight: 0,
            capacity,
        }
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.tick();
        let entry = self.entries.get_mut(key)?;
        entry.count = one_more(entry.count, self.clock);
        Some(&entry.value)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, entry)| (key, &entry.value))
    }

    /// Returns what it evicted. The key must not be there.
    pub fn insert(&mut self, key: K, value: V, weight: usize, fetch_time: FetchTime) -> Vec<V> {
        let evicted = self.shrink_to(self.capacity.saturating_sub(weight));
        let (place, fingerprint) = self.ghost_of(&key);
        let count = self
            .ghosts
            .get(place)
            .filter(|ghost| ghost.0 == fingerprint)
            .map_or(self.clock, |ghost| one_more(ghost.1, self.clock));
        self.serial += 1;
        self.entries.insert(
            key.clone(),
            Entry { value, weight, count, fetch_time, serial: self.serial, filed: None },
        );
        self.window.push_back((key, self.serial, weight));
        (self.weight, self.window_weight) = (self.weight + weight, self.window_weight + weight);
        while self.window_weight > self.capacity / WINDOW_SHARE && self.file_oldest() {}
        evicted
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let entry = self.entries.remove(key)?;
        entry.filed.inspect(|&rank| drop(self.ranked.remove(&(rank, entry.serial))));
        self.weight -= entry.weight;
        if self.ghosts.len() <= self.entries.len() * GHOSTS / 2 {
            self.ghosts = vec![(0, 0.0); (self.entries.len() + 1) * GHOSTS];
        }
        let (place, fingerprint) = self.ghost_of(key);
        self.ghosts[place] = (fingerprint, entry.count);
        Some(entry.value)
    }

    /// Returns what it evicted.
    pub fn shrink_to(&mut self, weight: usize) -> Vec<V> {
        let mut evicted = Vec::new();
        while self.weight > weight {
            match self.ranked.pop_first() {
                Some(((rank, _), key)) if self.entries[&key].rank() > rank => self.file(key),
                Some((_, key)) => evicted.extend(self.remove(&key)),
                None => drop(self.file_oldest()),
            }
        }
        evicted
    }

    /// False if the window is empty.
    fn file_oldest(&mut self) -> bool {
        let Some((key, serial, weight)) = self.window.pop_front() else { return false };
        self.window_weight -= weight;
        if self.entries.get(&key).is_some_and(|entry| entry.serial == serial) {
            self.file(key);
        }
        true
    }

    fn file(&mut self, key: K) {
        if let Some(entry) = self.entries.get_mut(&key) {
            let rank = *entry.filed.insert(entry.rank());
            self.ranked.insert((rank, entry.serial), key);
        }
    }

    fn tick(&mut self) {
        self.clock += (MEMORY * (self.entries.len() + 1) as f64).recip();
    }

    fn ghost_of(&self, key: &K) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        (hash as usize % self.ghosts.len().max(1), (hash >> 32) as u32 | 1)
    }
}

fn one_more(count: f64, clock: f64) -> f64 {
    clock + (count - clock).exp().ln_1p()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rarer_object_is_worth_most_if_it_comes_by_seldom_enough() {
        let values = [(2.0, 2.0), (3.0, 6.0), (6.0, 6.0)]
            .map(|(p, x): (f64, f64)| value(p.recip(), x.recip()));
        assert_eq!(values, [1.0, 2.0, 1.0]);
    }

    #[test]
    fn a_slow_origins_object_outlasts_one_that_is_twice_as_popular() {
        let mut cache = Pix::new(2, 0);
        cache.insert("near", "near", 1, FetchTime(10));
        cache.insert("far", "far", 1, FetchTime(200));
        cache.get(&"near");
        assert_eq!(cache.insert("new", "new", 1, FetchTime(10)), ["near"]);
    }
}
