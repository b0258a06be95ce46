//! What recent misses taught about keys. Forgetting any of it costs time, not correctness.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::request::CacheRequest;
use crate::caching::eviction::{Cache, Policy};
use crate::caching::freshness::Trouble;
use crate::config::Name;
use crate::placement::KeyId;

const KEYS: usize = 1 << 15;
const PARTITIONS: usize = 64;
const SHARDS: usize = 8;
/// After this, one request finds out afresh whether the key's responses can be shared.
const UNSHARED_FOR: Duration = Duration::from_secs(120);

pub struct History {
    lessons: Cache<KeyId, Lesson>,
    /// Apart, so that a storm of unique URLs pushes out no lesson.
    relayed: Cache<KeyId, Relayed>,
    /// Those in which each service has had fills, the latest last.
    partitions: Mutex<HashMap<Name, Vec<u64>>>,
}

/// What has passed through this edge, of one key.
#[derive(Clone, Default)]
pub struct Relayed {
    pub requests: u32,
    /// The child from which they all came, if there is one.
    pub only_child: Option<Name>,
    pub pointer: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Lesson {
    /// The last response served one request only, so none should wait for another's. That says
    /// nothing of anonymous requests if that one `had_credentials`.
    Unshared { since: Instant, had_credentials: bool },
    /// The object has changed, and peers may still hold it as it was.
    Changed,
    /// Its last revalidation took long to fail.
    Failing(Trouble),
}

impl History {
    pub fn new() -> Self {
        Self {
            lessons: Cache::shared(Policy::Sieve, KEYS, SHARDS, |_| {}),
            partitions: Mutex::default(),
            relayed: Cache::shared(Policy::Fifo, KEYS, SHARDS, |_| {}),
        }
    }

    /// Whether the response to `request` is likely to serve no other request.
    pub fn is_unshared(&self, request: &CacheRequest) -> bool {
        matches!(self.lessons.get(&request.id), Some(Lesson::Unshared { since, had_credentials })
            if since.elapsed() < UNSHARED_FOR && (!had_credentials || request.has_credentials()))
    }

    pub fn note_partition(&self, request: &CacheRequest) {
        if let partition @ 1.. = request.partition() {
            let mut all = self.partitions.lock();
            let known = all.entry(request.service().name.clone()).or_default();
            known.retain(|other| *other != partition);
            known.drain(..known.len().saturating_sub(PARTITIONS - 1));
            known.push(partition);
        }
    }

    pub fn partitions(&self, service: &Name) -> Vec<u64> {
        self.partitions.lock().get(service).cloned().unwrap_or_default()
    }

    pub fn has_changed(&self, key: KeyId) -> bool {
        self.lessons.get(&key) == Some(Lesson::Changed)
    }

    /// Remembers whether the origin's response to `request` could serve other requests too.
    pub fn note_sharing(&self, request: &CacheRequest, shared: bool) {
        if !shared {
            let lesson = Lesson::Unshared {
                since: Instant::now(),
                had_credentials: request.has_credentials(),
            };
            self.lessons.insert(request.id, lesson, 1);
        } else if self.is_unshared(request) {
            self.lessons.remove(&request.id);
        }
    }

    pub fn note_changed(&self, key: KeyId) {
        self.lessons.insert(key, Lesson::Changed, 1);
    }

    /// The edge has a copy of its own again.
    pub fn note_stored(&self, key: KeyId) {
        if matches!(self.lessons.get(&key), Some(Lesson::Changed | Lesson::Failing(_))) {
            self.lessons.remove(&key);
        }
    }

    pub fn note_failing(&self, key: KeyId, trouble: Trouble) {
        self.lessons.insert(key, Lesson::Failing(trouble), 1);
    }

    pub fn trouble(&self, key: KeyId) -> Option<Trouble> {
        if let Lesson::Failing(trouble) = self.lessons.get(&key)? { Some(trouble) } else { None }
    }

    pub fn relayed(&self, key: KeyId) -> Relayed {
        self.relayed.get(&key).unwrap_or_default()
    }

    pub fn note_relayed(&self, key: KeyId, relayed: Relayed) {
        self.relayed.insert(key, relayed, 1);
    }
}
