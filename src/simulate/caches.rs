//! The edges' caches, and the path of a miss through them.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::input::Request;
use super::scenario::Settings;
use super::{Fill, Room, Routing, Scenario, routers};
use crate::caching::eviction::{Cache, Policy};
use crate::caching::pix::FetchTime;
use crate::caching::relay::{self, Keep, Passing, Relay};
use crate::config::peering::Peering;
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
    relayed: Vec<Relayed>,
    relay: Option<Relay>,
    settings: Arc<Settings>,
}

/// What has passed through one edge, of one key.
#[derive(Clone, Copy, Default)]
struct Relayed {
    /// Tells them from the others that share the slot.
    tag: u32,
    requests: u16,
    only_child: Option<EdgeId>,
    pointer: Option<EdgeId>,
}

/// Where an answer came from.
#[derive(Debug, Clone, Copy)]
pub struct Supply {
    pub supplier: Supplier,
    /// Transfers between edges.
    pub hops: u32,
    /// Seconds, beyond those of a hit.
    pub wait: f64,
}

#[derive(Clone, Copy)]
struct Miss<'a> {
    edge: EdgeId,
    request: &'a Request,
    time: FetchTime,
    is_prefetch: bool,
}

struct Store {
    /// An object's weight, by the start of its key.
    cache: Cache<u64, usize>,
    policy: Policy,
    room: Room,
    /// The weight of all that it has ever been given.
    taken: u64,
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
            relayed: vec![Relayed::default(); SLOTS],
            relay: scenario.relay(),
            settings: scenario.settings.clone(),
        })
    }

    /// An edge has failed or joined.
    pub fn empty(&mut self, edge: EdgeId) {
        let store = &mut self.edges[edge.index()];
        *store = Store::new(store.policy, store.room);
        self.strays = None;
    }

    pub fn holds(&self, edge: EdgeId, key: KeyId) -> bool {
        self.edges[edge.index()].cache.contains(&key.words()[0])
    }

    /// `edge` keeps what it prefetches, wherever the home is.
    #[inline]
    pub fn serve(
        &mut self,
        edge: EdgeId,
        request: &Request,
        alive: &[bool],
        is_prefetch: bool,
    ) -> Supply {
        let origins = &self.settings.origin_times;
        let origin_time = origins[(request.key.words()[1] >> 40) as usize % origins.len()];
        let (time, mut hops) = (FetchTime((origin_time * 1e3).max(1.0) as u16), 0);
        let supplier = if !request.cacheable {
            Supplier::Origin
        } else if self.edges[edge.index()].hit(request, time) {
            Supplier::Edge
        } else if self.fill == Fill::Local || !self.fleet[edge].is_waypost() {
            self.edges[edge.index()].keep(request, time);
            Supplier::Origin
        } else {
            self.climb(Miss { edge, request, time, is_prefetch }, alive, &mut hops)
        };
        let at_origin = if supplier == Supplier::Origin { origin_time } else { 0.0 };
        Supply { supplier, hops, wait: at_origin + f64::from(hops) * self.settings.peer_time }
    }

    /// Up the key's tree, and back down.
    fn climb(&mut self, miss: Miss, alive: &[bool], hops: &mut u32) -> Supplier {
        let Miss { edge, request, time, .. } = miss;
        let above = self.above(edge, request.key, alive);
        let (mut rank, mut keepers) = (above.len(), SmallVec::<[EdgeId; 8]>::new());
        let (mut asker, mut child) = (edge, None);
        let from = loop {
            if rank == 0 {
                let held = self.is_held(request, alive);
                self.edges[asker.index()].keep(request, time);
                *hops += u32::from(held);
                break if held { Supplier::Peer } else { Supplier::Origin };
            }
            let pointer = self
                .relay
                .and_then(|_| self.relayed(asker, request.key).pointer.take())
                .filter(|&taker| taker != edge);
            let has_pointer = pointer.is_some_and(|taker| {
                alive[taker.index()] && self.edges[taker.index()].hit(request, time)
            });
            *hops += 1 + u32::from(pointer.is_some() && !has_pointer);
            if self.fill == Fill::Both && self.keeps(miss, asker, child, rank, has_pointer) {
                keepers.push(asker);
            }
            rank = (rank - 1) / self.fleet.peering.degree;
            (child, asker) = (Some(asker), above[rank]);
            if has_pointer || self.edges[asker.index()].hit(request, time) {
                break Supplier::Peer;
            }
        };
        for keeper in keepers {
            self.edges[keeper.index()].keep(request, time);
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

    /// Counts a request that `edge` passes to its parent. True if it keeps a copy.
    fn keeps(
        &mut self,
        miss: Miss,
        edge: EdgeId,
        child: Option<EdgeId>,
        rank: usize,
        has_pointer: bool,
    ) -> bool {
        let Peering { degree, store_after, .. } = self.fleet.peering;
        let (relay, has_room) = (self.relay, self.edges[edge.index()].has_room());
        let relayed = self.relayed(edge, miss.request.key);
        relayed.only_child = child.filter(|_| relayed.requests == 0 || relayed.only_child == child);
        relayed.requests = relayed.requests.saturating_add(1);
        let (is_popular, is_for_one_neighbour) =
            (u32::from(relayed.requests) >= store_after, relayed.only_child.is_some());
        let Some(relay) = relay.filter(|_| child.is_some()) else {
            return is_popular || (child.is_none() && (relay.is_some() || miss.is_prefetch));
        };
        let (depth, size) = (relay::depth(rank, degree), Some(miss.request.size));
        let keep = relay.keeps(Passing {
            is_popular,
            has_room,
            is_for_one_neighbour,
            depth,
            size,
            has_pointer,
            life: Duration::MAX,
        });
        relayed.pointer = (keep == Keep::Pointer).then_some(miss.edge);
        keep == Keep::Data
    }

    fn relayed(&mut self, edge: EdgeId, key: KeyId) -> &mut Relayed {
        let [tag, slot] = key.words().map(|word| (word as u32).wrapping_add(edge.0.into()));
        let relayed = &mut self.relayed[slot as usize % SLOTS];
        if relayed.tag != tag {
            *relayed = Relayed { tag, ..Relayed::default() };
        }
        relayed
    }
}

impl Store {
    fn new(policy: Policy, room: Room) -> Self {
        let (Room::Objects(capacity) | Room::Bytes(capacity)) = room;
        Self { cache: Cache::new(policy, capacity as usize), policy, room, taken: 0 }
    }

    #[inline]
    fn hit(&mut self, request: &Request, time: FetchTime) -> bool {
        let Some(weight) = self.cache.get(&request.key.words()[0]) else { return false };
        // A log gives the bytes sent, which for a 304 or a range are fewer than the object has.
        if weight < self.weight(request) {
            self.keep(request, time);
        }
        true
    }

    fn has_room(&self) -> bool {
        let (Room::Objects(capacity) | Room::Bytes(capacity)) = self.room;
        self.taken < capacity / 4 * 3
    }

    fn keep(&mut self, request: &Request, time: FetchTime) {
        let weight = self.weight(request);
        self.taken = self.taken.saturating_add(weight as u64);
        self.cache.insert_costing(request.key.words()[0], weight, weight, time);
    }

    fn weight(&self, request: &Request) -> usize {
        match self.room {
            Room::Objects(_) => 1,
            Room::Bytes(_) => request.size.max(1) as usize,
        }
    }
}
