//! What the name server needs of a router.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::authority::Authority;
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
    /// Whether there are edges, and all of them are drained.
    fn is_drained(&self) -> bool;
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
