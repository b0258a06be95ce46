//! What recent misses taught about keys. Forgetting any of it costs time, not correctness.

use std::time::{Duration, Instant};

use crate::caching::eviction::{Cache, Policy};
use crate::placement::KeyId;

const KEYS: usize = 1 << 15;
const SHARDS: usize = 8;
/// After this, one request finds out afresh whether the key's responses can be shared.
const UNSHARED_FOR: Duration = Duration::from_secs(120);

pub struct Hints {
    hints: Cache<KeyId, Hint>,
    /// Apart, so that a storm of unique URLs pushes out no hint.
    relayed: Cache<KeyId, u32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hint {
    /// The last response served one request only, so none should wait for another's.
    Unshared { since: Instant },
    /// An unsafe request changed the object, and peers may still hold it as it was.
    Changed,
}

impl Hints {
    pub fn new() -> Self {
        Self {
            hints: Cache::shared(Policy::Sieve, KEYS, SHARDS, |_| {}),
            relayed: Cache::shared(Policy::Fifo, KEYS, SHARDS, |_| {}),
        }
    }

    pub fn get(&self, key: KeyId) -> Option<Hint> {
        let expired = |hint: &Hint| matches!(hint, Hint::Unshared { since } if since.elapsed() > UNSHARED_FOR);
        self.hints.get(&key).filter(|hint| !expired(hint))
    }

    pub fn set(&self, key: KeyId, hint: Hint) {
        self.hints.insert(key, hint, 1);
    }

    pub fn clear(&self, key: KeyId) {
        self.hints.remove(&key);
    }

    /// Adds to the requests that this edge has relayed for `key`, and returns the sum.
    pub fn relay(&self, key: KeyId, requests: u32) -> u32 {
        let sum = self.relayed.get(&key).unwrap_or(0).saturating_add(requests);
        self.relayed.insert(key, sum, 1);
        sum
    }
}
