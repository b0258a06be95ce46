//! Look up: finds the stored copy for a request, and says what may be done with it.

use std::sync::Arc;

use crate::caching::freshness::{Freshness, Reuse};
use crate::edge::clock::now;
use crate::edge::fill::{CacheRequest, Follow, Reader};
use crate::edge::object::{Cache, Object, Reach};
use crate::edge::store::Tier;
use crate::fleet::purge::{Follower, Verdict};

/// The stored copies, and what purges have left of them.
pub struct Copies {
    pub cache: Cache,
    pub purges: Arc<Follower>,
}

pub enum Lookup {
    Fresh(Stored),
    Stale(Stored),
    /// The request demands a younger one.
    Declined(Stored),
    /// With another variant or a useless copy, if there is one.
    Absent(Option<Arc<Object>>),
}

/// A copy that is the right variant, and has the bytes wanted or can get them.
pub struct Stored {
    pub object: Arc<Object>,
    pub tier: Tier,
    /// As purges and the lease leave it.
    pub freshness: Freshness,
}

impl Copies {
    pub async fn look_up(&self, request: &CacheRequest, reach: Reach) -> Lookup {
        let lookup = self.cache.lookup(request.id, &request.key, request, reach).await;
        let Some((object, tier)) = lookup.found else { return Lookup::Absent(lookup.other) };
        let Some(freshness) = object.freshness_after(self.standing(request, &object).await) else {
            if reach == Reach::Disk {
                Box::pin(self.cache.discard(request.id, &object)).await;
            }
            return Lookup::Absent(Some(object));
        };
        if !self.can_read(request, &object, None) {
            return Lookup::Absent(Some(object));
        }
        let stored = Stored { object, tier, freshness };
        match freshness.reuse(now()) {
            _ if request.declines(&stored.object, &freshness) => Lookup::Declined(stored),
            Reuse::Fresh => Lookup::Fresh(stored),
            _ => Lookup::Stale(stored),
        }
    }

    pub async fn is_fresh(&self, request: &CacheRequest) -> bool {
        matches!(self.look_up(request, Reach::Disk).await, Lookup::Fresh(_))
    }

    /// In any variant.
    pub async fn has_fresh(&self, request: &CacheRequest) -> bool {
        match self.look_up(request, Reach::Disk).await {
            Lookup::Fresh(_) => true,
            Lookup::Absent(Some(other)) if other.key == request.key => other
                .freshness_after(self.standing(request, &other).await)
                .is_some_and(|it| it.reuse(now()) == Reuse::Fresh),
            _ => false,
        }
    }

    pub fn can_read(
        &self,
        request: &CacheRequest,
        object: &Object,
        follow: Option<&Follow>,
    ) -> bool {
        Reader::can_read(&self.cache, request, object, follow)
    }

    pub async fn standing(&self, request: &CacheRequest, object: &Object) -> Verdict {
        object.standing(&self.purges, request.service().lease).await
    }
}

impl Lookup {
    pub fn into_stored(self) -> Option<Stored> {
        match self {
            Self::Fresh(stored) | Self::Stale(stored) | Self::Declined(stored) => Some(stored),
            Self::Absent(_) => None,
        }
    }
}
