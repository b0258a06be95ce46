//! Whom an edge keeps connections to. Each region is a network of its own, so that no lookup crosses
//! an ocean, and a few contacts carry its news to the nearest regions.

use crate::config::{Config, EdgeId, RegionId};
use crate::edge::distances::edges_in;

/// In each neighbouring region. One is used, and the others stand by.
pub const CONTACTS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// It is in the same region, and keeps a share of its records.
    Keeper,
    /// It takes announcements to the keepers of its own region. The lowest `turn` in reach is used.
    Contact { region: RegionId, turn: usize },
}

pub fn roles(config: &Config, own: EdgeId, neighbours: &[RegionId]) -> Vec<(EdgeId, Role)> {
    let keepers =
        edges_in(config, config[own].region, own).into_iter().map(|id| (id, Role::Keeper));
    let contacts = neighbours.iter().flat_map(|&region| {
        let edges = edges_in(config, region, own).into_iter().take(CONTACTS).enumerate();
        edges.map(move |(turn, id)| (id, Role::Contact { region, turn }))
    });
    keepers.chain(contacts).collect()
}
