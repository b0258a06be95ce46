//! What every directory does.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Holder;
use crate::config::Config;
use crate::edge::store::DigestKey;

/// For this long after a start, misses wait for the first word from the other edges. Otherwise a
/// new edge would send its first burst to the origin.
pub const JOIN_WITHIN: Duration = Duration::from_secs(1);

/// However wide a region is, a lookup that takes longer is not worth the wait.
const LONGEST_LOOKUP: Duration = Duration::from_millis(50);

/// How long a miss waits for a lookup whose messages spend `travel` on their way.
pub fn lookup_timeout(config: &Config, travel: Duration) -> Duration {
    let needed = travel + Duration::from_millis(2);
    config
        .directory
        .lookup_timeout
        .unwrap_or(needed.max(config.peering.max_delay).min(LONGEST_LOOKUP))
}

/// One way to learn who holds what.
pub trait Directory: Send + Sync {
    /// Other edges that may hold the object, nearest first. The wait is bounded.
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>>;

    /// Hears that this edge has stored an object. It never waits.
    fn announce(&self, _stored: Stored) {}
}

#[derive(Clone, Copy)]
pub struct Stored {
    pub key: DigestKey,
    pub size: u64,
    /// It came from this edge's parent, which has told other regions of it already.
    pub relayed: bool,
}
