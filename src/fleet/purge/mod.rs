//! Purges: each router appends to a log of its own, and every other node follows all of them.
//!
//! Nothing here compares two machines' clocks. An edge deletes nothing when a purge arrives: it
//! numbers the purges it has applied, and a stored copy remembers the number at which it was fetched.

mod follower;
mod index;
mod journal;
mod keeper;
mod log;
mod position;
mod replica;
mod stamp;
mod subscription;
mod trust;
mod wire;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use follower::{Follower, SEEN_HEADER};
pub use keeper::{Keeper, Outcome, PurgeError};
pub use stamp::{Stamp, Verdict};

/// An order to stop serving some of a service's stored objects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    pub service: Arc<str>,
    pub target: Target,
    pub mode: Mode,
    /// It is not passed on to siblings, or two caches could pass it back and forth for ever.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_sibling: bool,
}

/// Which objects a purge names, each with all its variants and slices.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    /// A cache key: path and query.
    Key(Arc<str>),
    /// Every cache key that starts so.
    Prefix(Arc<str>),
    /// A word of `Surrogate-Key` or `Cache-Tag`.
    Tag(Arc<str>),
    Service,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// The copy is gone.
    Hard,
    /// The copy is stale.
    Soft,
}

impl Purge {
    /// What the log's bounds count. The fixed part keeps short purges from being free.
    fn weight(&self) -> usize {
        let text = match &self.target {
            Target::Key(text) | Target::Prefix(text) | Target::Tag(text) => text.len(),
            Target::Service => 0,
        };
        100 + self.service.len() + text
    }
}
