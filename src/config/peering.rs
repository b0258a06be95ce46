//! `[peering]`: the tree and peer transfers.

use std::time::Duration;

use super::{Fault, Table};
use crate::caching::relay::Relay;

#[derive(Debug, Clone, PartialEq)]
pub struct Peering {
    /// Whether misses climb a tree to the key's home. Without it every edge acts as the home.
    pub tree: bool,
    /// The most children that an edge has in one key's tree.
    pub degree: usize,
    /// The request at which an edge that only relays a key stores it.
    pub store_after: u32,
    /// What a relay keeps, in place of that rule.
    pub relay: Option<Relay>,
    /// How long a peer may show no sign of life. Without it, that follows the round trip.
    pub timeout: Option<Duration>,
    /// How much slower than the origin a peer may be expected to be, and still be used.
    pub max_delay: Duration,
}

impl Peering {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let timeouts = Duration::from_millis(50)..=Duration::from_secs(60);
        Ok(Self {
            tree: table.or("tree", true)?,
            degree: table.within("degree", 1..=1000)?.unwrap_or(4),
            store_after: table.within("store_after", 1..=1000)?.unwrap_or(2),
            relay: table.choice("relay", &Relay::NAMES)?,
            timeout: table.within("timeout", timeouts)?,
            max_delay: table
                .within("max_delay", Duration::ZERO..=Duration::from_secs(60))?
                .unwrap_or(Duration::from_millis(10)),
        })
    }
}
