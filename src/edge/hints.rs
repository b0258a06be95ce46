//! What recent misses taught about keys. Forgetting any of it costs time, not correctness.

use std::time::{Duration, Instant};

use super::want::Want;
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
enum Hint {
    /// The last response served one request only, so none should wait for another's. That says
    /// nothing of anonymous requests if it was `authorized`.
    Unshared { since: Instant, authorized: bool },
    /// The object has changed, and peers may still hold it as it was.
    Changed,
}

impl Hints {
    pub fn new() -> Self {
        Self {
            hints: Cache::shared(Policy::Sieve, KEYS, SHARDS, |_| {}),
            relayed: Cache::shared(Policy::Fifo, KEYS, SHARDS, |_| {}),
        }
    }

    /// Whether the response to `want` is likely to serve no other request.
    pub fn is_unshared(&self, want: &Want) -> bool {
        matches!(self.hints.get(&want.id), Some(Hint::Unshared { since, authorized })
            if since.elapsed() < UNSHARED_FOR && (!authorized || want.is_authorized()))
    }

    pub fn has_changed(&self, key: KeyId) -> bool {
        self.hints.get(&key) == Some(Hint::Changed)
    }

    /// Remembers whether the origin's response to `want` could serve other requests too.
    pub fn note_sharing(&self, want: &Want, shared: bool) {
        if !shared {
            let hint = Hint::Unshared { since: Instant::now(), authorized: want.is_authorized() };
            self.hints.insert(want.id, hint, 1);
        } else if self.is_unshared(want) {
            self.hints.remove(&want.id);
        }
    }

    pub fn note_changed(&self, key: KeyId) {
        self.hints.insert(key, Hint::Changed, 1);
    }

    /// The edge has a copy of its own again.
    pub fn note_stored(&self, key: KeyId) {
        if self.has_changed(key) {
            self.hints.remove(&key);
        }
    }

    /// Adds to the requests that this edge has relayed for `key`, and returns the sum.
    pub fn relay(&self, key: KeyId, requests: u32) -> u32 {
        let sum = self.relayed.get(&key).unwrap_or(0).saturating_add(requests);
        self.relayed.insert(key, sum, 1);
        sum
    }
}
