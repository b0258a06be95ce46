//! What the name server needs of a router.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::authority::Authority;
use crate::config::Overflow;
use crate::config::{Config, EdgeId, RegionId, RouterId, ServiceId};
use crate::placement::KeyId;
use crate::routing::locate::Locator;

/// All that an answer depends on, as of one moment.
pub trait State: Send + Sync + 'static {
    fn config(&self) -> &Config;
    fn authority(&self) -> &Authority;
    fn locator(&self) -> &Locator;
    /// The edges of one answer, each with an address of `family`.
    fn edges(
        &self,
        service: ServiceId,
        key: &KeyId,
        region: RegionId,
        family: Family,
    ) -> SmallVec<[EdgeId; 8]>;
    /// The other CDN that takes this query in place of the edges. A `client` makes each network a key of its own.
    fn overflow(
        &self,
        _service: ServiceId,
        _key: &KeyId,
        _region: RegionId,
        _family: Family,
        _client: Option<IpAddr>,
    ) -> Option<&Overflow> {
        None
    }

    /// Whether an edge that is offered fails to answer at this one of its addresses.
    fn is_dead(&self, _edge: EdgeId, _address: IpAddr) -> bool {
        false
    }

    /// Whether all the edges that may serve it are drained.
    fn is_drained(&self, service: ServiceId) -> bool;
    fn router_is_up(&self, router: RouterId) -> bool;
    /// The TXT values of the service's `_acme-challenge`.
    fn challenges(&self, service: ServiceId) -> &[String];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}
