//! How far the regions are from this edge. Edges of one region are taken to be equally far, so the
//! table does not grow with their number.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use crate::config::{Config, EdgeId, Name, RegionId};

/// The other regions that an edge tells of its objects, and keeps connections to.
const NEIGHBOURS: usize = 8;

#[derive(Clone, Default)]
pub struct Distances(Arc<RwLock<HashMap<Name, Duration>>>);

impl Distances {
    /// Zero until it is measured, which is in an edge's first moments.
    pub fn to(&self, region: &Name) -> Duration {
        self.0.read().get(region).copied().unwrap_or_default()
    }

    pub fn set(&self, region: &Name, round_trip: Duration) {
        self.0.write().insert(region.clone(), round_trip);
    }

    /// In microseconds.
    pub fn report(&self) -> BTreeMap<String, u32> {
        let micros = |time: &Duration| time.as_micros().try_into().unwrap_or(u32::MAX);
        self.0.read().iter().map(|(region, time)| (region.to_string(), micros(time))).collect()
    }

    /// The nearest regions with edges, other than that of `own`, in the config's order.
    pub fn neighbours(&self, config: &Config, own: EdgeId) -> Vec<RegionId> {
        let mut regions: Vec<_> =
            config.edges.iter().filter(|it| it.is_waypost()).map(|it| it.region).collect();
        regions.sort_unstable_by_key(|region| region.0);
        regions.dedup();
        regions.retain(|&region| region != config[own].region);
        // In steps of 10 ms, so that jitter seldom changes the choice.
        let known = self.0.read();
        regions.sort_by_key(|&region| {
            known.get(&config[region].name).map_or(u128::MAX, |it| it.as_millis() / 10)
        });
        regions.truncate(NEIGHBOURS);
        regions.sort_unstable_by_key(|region| region.0);
        regions
    }
}

/// The other edges of `region`. Each edge starts elsewhere, so that none is everyone's first.
pub fn edges_in(config: &Config, region: RegionId, own: EdgeId) -> Vec<EdgeId> {
    let of = |region| {
        config.edge_ids().filter(move |&id| config[id].region == region && config[id].is_waypost())
    };
    let mut edges: Vec<_> = of(region).filter(|&id| id != own).collect();
    let place = of(config[own].region).take_while(|&id| id != own).count() % edges.len().max(1);
    edges.rotate_left(place);
    edges
}
