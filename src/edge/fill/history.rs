//! What recent misses taught about keys. Forgetting any of it costs time, not correctness.

use std::time::{Duration, Instant};

use super::request::CacheRequest;
use crate::caching::eviction::{Cache, Policy};
use crate::placement::KeyId;

const KEYS: usize = 1 << 15;
const SHARDS: usize = 8;
/// After this, one request finds out afresh whether the key's responses can be shared.
const UNSHARED_FOR: Duration = Duration::from_secs(120);

pub struct History {
    lessons: Cache<KeyId, Lesson>,
    /// Apart, so that a storm of unique URLs pushes out no lesson.
    relayed: Cache<KeyId, u32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Lesson {
    /// The last response served one request only, so none should wait for another's. That says
    /// nothing of anonymous requests if it was `authorized`.
    Unshared { since: Instant, authorized: bool },
    /// The object has changed, and peers may still hold it as it was.
    Changed,
}

impl History {
    pub fn new() -> Self {
        Self {
            lessons: Cache::shared(Policy::Sieve, KEYS, SHARDS, |_| {}),
            relayed: Cache::shared(Policy::Fifo, KEYS, SHARDS, |_| {}),
        }
    }

    /// Whether the response to `request` is likely to serve no other request.
    pub fn is_unshared(&self, request: &CacheRequest) -> bool {
        matches!(self.lessons.get(&request.id), Some(Lesson::Unshared { since, authorized })
            if since.elapsed() < UNSHARED_FOR && (!authorized || request.is_authorized()))
    }

    pub fn has_changed(&self, key: KeyId) -> bool {
        self.lessons.get(&key) == Some(Lesson::Changed)
    }

    /// Remembers whether the origin's response to `request` could serve other requests too.
    pub fn note_sharing(&self, request: &CacheRequest, shared: bool) {
        if !shared {
            let lesson =
                Lesson::Unshared { since: Instant::now(), authorized: request.is_authorized() };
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
        if self.has_changed(key) {
            self.lessons.remove(&key);
        }
    }

    /// Adds to the requests that this edge has relayed for `key`, and returns the sum.
    pub fn relay(&self, key: KeyId, requests: u32) -> u32 {
        let sum = self.relayed.get(&key).unwrap_or(0).saturating_add(requests);
        self.relayed.insert(key, sum, 1);
        sum
    }
}
