//! What requests read of the measurements.

use crate::config::RegionId;
use crate::fleet::latency::ClientNetwork;

pub type Placements = foldhash::HashMap<ClientNetwork, Placed>;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Placed {
    /// `None` while it is where the other rules put it.
    pub moved: Option<Move>,
    /// A bit for each region that has measured it lately. Regions past the 64th share the bits.
    measured: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Move {
    pub region: RegionId,
    pub millis: u16,
    /// To the region that it left.
    pub former: u16,
}

impl Placed {
    pub fn new(moved: Option<Move>, measured: impl Iterator<Item = RegionId>) -> Self {
        Self { moved, measured: measured.fold(0, |bits, region| bits | bit(region)) }
    }

    pub fn is_measured_from(&self, region: RegionId) -> bool {
        self.measured & bit(region) != 0
    }
}

fn bit(region: RegionId) -> u64 {
    1 << (region.index() % 64)
}
