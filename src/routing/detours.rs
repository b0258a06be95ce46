//! The edges that a service is steered around, because they cannot reach its origin.

use std::collections::BTreeMap;

use super::Channel;
use super::views::Views;
use crate::config::{EdgeId, ServiceId};

/// For each service, the edges that report its origin to be out of reach.
pub type LostOrigins = BTreeMap<ServiceId, Vec<EdgeId>>;

#[derive(Default)]
pub struct Detours(BTreeMap<ServiceId, Vec<EdgeId>>);

impl Detours {
    /// An edge is avoided only if another in its region can stand in for it on every channel, so
    /// a detour never empties a region.
    pub fn new(views: &Views, lost: &LostOrigins, is_offered: impl Fn(EdgeId) -> bool) -> Self {
        let detour = |(&service, lost): (&ServiceId, &Vec<EdgeId>)| {
            let is_able = |edge: &EdgeId| is_offered(*edge) && !lost.contains(edge);
            // If no edge is known to reach it, the origin is at fault, and each edge's stale
            // copies are the best that there is.
            views.edge_ids().filter(is_able).find(|edge| !views.edges[edge.index()].foreign)?;
            let has_stand_in = |edge: &&EdgeId| {
                let edge = &views.edges[edge.index()];
                let others = &views.regions[edge.region.index()].edges;
                Channel::ALL.into_iter().filter(|&channel| edge.serves(channel)).all(|channel| {
                    others.iter().any(|id| is_able(id) && views.edges[id.index()].serves(channel))
                })
            };
            Some((service, lost.iter().filter(has_stand_in).copied().collect()))
        };
        Self(lost.iter().filter_map(detour).collect())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn avoided(&self, service: Option<ServiceId>) -> &[EdgeId] {
        service.and_then(|service| self.0.get(&service)).map_or(&[], Vec::as_slice)
    }
}
