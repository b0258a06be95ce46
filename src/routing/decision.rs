//! What a decision is asked, and what it answers.

use serde::{Deserialize, Serialize};

use crate::config::{EdgeId, RegionId};
use crate::placement::KeyId;
use crate::placement::load::Steered;

/// The most that `routing.answers` can be.
const MAX_EDGES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Query {
    /// Of the object for a redirect, and of the name for DNS.
    pub key: KeyId,
    /// The client's.
    pub region: RegionId,
    pub channel: Channel,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    Redirect,
    A,
    Aaaa,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decision {
    edges: [EdgeId; MAX_EDGES],
    pub(super) len: usize,
    /// An edge that ranks higher was passed over, because it is full or warming up.
    pub spilled: bool,
}

impl Query {
    pub(super) fn steered(&self) -> Steered {
        match self.channel {
            Channel::Redirect => Steered::Object(self.key),
            Channel::A | Channel::Aaaa => Steered::Name(self.key),
        }
    }
}

impl Channel {
    pub(super) const ALL: [Self; 3] = [Self::Redirect, Self::A, Self::Aaaa];
}

impl Decision {
    /// Best first: one for a redirect, and up to `routing.answers` for DNS.
    #[inline]
    pub fn edges(&self) -> &[EdgeId] {
        &self.edges[..self.len]
    }

    #[inline]
    pub(super) fn push(&mut self, edge: EdgeId) {
        self.edges[self.len] = edge;
        self.len += 1;
    }
}

impl Default for Decision {
    fn default() -> Self {
        Self { edges: [EdgeId(0); MAX_EDGES], len: 0, spilled: false }
    }
}
