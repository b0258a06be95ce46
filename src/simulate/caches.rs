//! The edges' caches, and the path of a miss through them.

use std::sync::Arc;

use smallvec::SmallVec;

use super::input::Request;
use super::{Fill, Room, Routing, Scenario, routers};
use crate::caching::eviction::{Cache, Policy};
use crate::config::{Config, EdgeId};
use crate::placement::{KeyId, Placement};

/// Slots in the tables that remember something about a key. Keys that share one do little harm.
const SLOTS: usize = 1 << 20;

pub struct Caches {
    fleet: Arc<Config>,
    fill: Fill,
    /// `modulo` has no order of edges, so the edge that it chooses is the key's home.
    ordered: bool,
    edges: Vec<Store>,
    regions: Vec<(Placement, Vec<EdgeId>)>,
    /// Keys that an edge other than their home has stored. Looking through the whole fleet for the
    /// others would be most of the simulator's work, and find nothing. `None` once homes have moved,
    /// or if each key has several.
    strays: Option<Vec<bool>>,
    /// The edge and key that were last relayed in each slot, and how often.
    relayed: Vec<(u32, u32)>,
}

struct Store {
    /// An object's weight, by the start of its key.
    cache: Cache<u64, usize>,
    policy: Policy,
    room: Room,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Supplier {
    Edge,
    Peer,
    Origin,
}

impl Caches {
    pub fn new(scenario: &Scenario) -> anyhow::Result<Self> {
        let fleet = &scenario.fleet;
        let store = |edge: &crate::config::Edge| {
            // What is in memory is on the disk too.
            let own = Room::Bytes(edge.cache.memory.max(edge.cache.disk));
            Store::new(scenario.policy.unwrap_or(edge.cache.policy), scenario.room.unwrap_or(own))
        };
        let region = |region| {
            let takes_part = |&id: &EdgeId| fleet[id].region == region && fleet[id].is_waypost();
            let edges: Vec<_> = fleet.edge_ids().filter(takes_part).collect();
            let weights = edges.iter().map(|&id| (fleet[id].name.as_str(), fleet[id].weight));
            Ok((Placement::new(routers::algorithm(scenario), weights)?, edges))
        };
        Ok(Self {
            fleet: fleet.clone(),
            fill: scenario.fill,
            ordered: scenario.routing != Routing::Modulo && fleet.peering.tree,
            edges: fleet.edges.iter().map(store).collect(),
            regions: fleet.region_ids().map(region).collect::<anyhow::Result<_>>()?,
            strays: (fleet.regions.len() == 1 && fleet.peering.tree).then(|| vec![false; SLOTS]),
            relayed: vec![(0, 0); SLOTS],
        })
    }

    /// An edge has failed or joined.
    pub fn empty(&mut self, edge: EdgeId) {
        let store = &mut self.edges[edge.index()];
        *store = Store::new(store.policy, store.room);
        self.strays = None;
    }

    #[inline]
    pub fn serve(&mut self, edge: EdgeId, request: &Request, alive: &[bool]) -> Supplier {
        if !request.cacheable {
            return Supplier::Origin;
        }
        if self.edges[edge.index()].hit(request) {
            return Supplier::Edge;
        }
        if self.fill == Fill::Local || !self.fleet[edge].is_waypost() {
            self.edges[edge.index()].keep(request);
            return Supplier::Origin;
        }
        let above = self.above(edge, request.key, alive);
        let (mut rank, mut keepers) = (above.len(), SmallVec::<[EdgeId; 8]>::new());
        let mut asker = edge;
        let from = loop {
            if rank == 0 {
                let held = self.is_held(request, alive);
                self.edges[asker.index()].keep(request);
                break if held { Supplier::Peer } else { Supplier::Origin };
            }
            if self.fill == Fill::Both && self.relay(asker, request.key) {
                keepers.push(asker);
            }
            rank = (rank - 1) / self.fleet.peering.degree;
            asker = above[rank];
            if self.edges[asker.index()].hit(request) {
                break Supplier::Peer;
            }
        };
        for keeper in keepers {
            self.edges[keeper.index()].keep(request);
            if let Some(strays) = &mut self.strays {
                strays[request.key.words()[1] as usize % SLOTS] = true;
            }
        }
        from
    }

    /// The live edges that come before `edge` in the key's order. The first is the key's home.
    fn above(&self, edge: EdgeId, key: KeyId, alive: &[bool]) -> SmallVec<[EdgeId; 32]> {
        if !self.ordered {
            return SmallVec::new();
        }
        let (placement, edges) = &self.regions[self.fleet[edge].region.index()];
        let above = placement.order(key).map(|at| edges[at]).take_while(|&other| other != edge);
        above.filter(|other| alive[other.index()]).collect()
    }

    /// What a home learns from digests and Kademlia, if they never err.
    fn is_held(&self, request: &Request, alive: &[bool]) -> bool {
        let [key, slot] = request.key.words();
        let holds = |edge: EdgeId| {
            alive[edge.index()]
                && self.fleet[edge].is_waypost()
                && self.edges[edge.index()].cache.contains(&key)
        };
        self.strays.as_ref().is_none_or(|strays| strays[slot as usize % SLOTS])
            && self.fleet.edge_ids().any(holds)
    }

    /// Counts a request that the edge passes to its parent. True if it has had enough to keep a copy.
    fn relay(&mut self, edge: EdgeId, key: KeyId) -> bool {
        let [tag, slot] = key.words().map(|word| (word as u32).wrapping_add(edge.0.into()));
        let (last, count) = &mut self.relayed[slot as usize % SLOTS];
        (*last, *count) = (tag, if *last == tag { count.saturating_add(1) } else { 1 });
        *count >= self.fleet.peering.store_after
    }
}

impl Store {
    fn new(policy: Policy, room: Room) -> Self {
        let (Room::Objects(capacity) | Room::Bytes(capacity)) = room;
        Self { cache: Cache::new(policy, capacity as usize), policy, room }
    }

    #[inline]
    fn hit(&self, request: &Request) -> bool {
        let Some(weight) = self.cache.get(&request.key.words()[0]) else { return false };
        // A log gives the bytes sent, which for a 304 or a range are fewer than the object has.
        if weight < self.weight(request) {
            self.keep(request);
        }
        true
    }

    fn keep(&self, request: &Request) {
        let weight = self.weight(request);
        self.cache.insert(request.key.words()[0], weight, weight);
    }

    fn weight(&self, request: &Request) -> usize {
        match self.room {
            Room::Objects(_) => 1,
            Room::Bytes(_) => request.size.max(1) as usize,
        }
    }
}
