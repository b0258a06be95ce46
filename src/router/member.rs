//! What a router knows of one node.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::deadline::RoundTrip;
use super::gossip::{Challenges, Sighting};
use super::health::{Health, State};
use super::traffic::HitRatio;
use super::witnesses::Witnesses;
use crate::config::{Config, EdgeId, Node, Probe};
use crate::fleet::rollout::Stamp;

pub struct Member {
    pub node: Node,
    pub health: Health,
    pub round_trip: RoundTrip,
    pub witnesses: Witnesses,
    /// Of its addresses after the first.
    pub other_addresses: BTreeMap<IpAddr, Health>,
    /// Of an edge.
    pub edge: Option<EdgeId>,
    pub hit_ratio: HitRatio,
    /// The services whose origin it could not reach, when it was last heard of.
    pub origins_down: BTreeSet<String>,
    /// In microseconds, by region.
    pub round_trips: BTreeMap<String, u32>,
    /// Of a router.
    pub challenges: Challenges,
    /// The tags of its DNSSEC keys.
    pub key_tags: Vec<u16>,
    /// `None` until it has said, and for releases that do not.
    pub stamp: Option<Stamp>,
}

impl Member {
    /// Every node of the config, by name. Keeps what is `known` of those that stay.
    pub fn all(
        config: &Config,
        mut known: HashMap<String, Self>,
        now: Instant,
    ) -> HashMap<String, Self> {
        let is_reload = !known.is_empty();
        let edges = config.edge_ids().map(|id| (&config[id].node, Some(id)));
        let member = |(node, edge): (&Node, Option<EdgeId>)| {
            // No probe would ever bring such an edge back.
            let is_probed = edge.is_none_or(|id| config[id].probe != Probe::None);
            let member = match known.remove(node.name.as_str()).filter(|_| is_probed) {
                Some(mut member) => {
                    member
                        .other_addresses
                        .retain(|address, _| node.addresses[1..].contains(address));
                    if edge.is_none_or(|id| !config[id].is_waypost()) {
                        member.origins_down.clear();
                    }
                    Self { node: node.clone(), edge, ..member }
                }
                None => Self {
                    node: node.clone(),
                    health: if is_reload && is_probed && edge.is_some() {
                        Health::unproven(now)
                    } else {
                        Health::new(now)
                    },
                    round_trip: RoundTrip::default(),
                    witnesses: Witnesses::default(),
                    other_addresses: BTreeMap::new(),
                    edge,
                    hit_ratio: HitRatio::default(),
                    origins_down: BTreeSet::new(),
                    round_trips: BTreeMap::new(),
                    challenges: Challenges::default(),
                    key_tags: Vec::new(),
                    stamp: None,
                },
            };
            (node.name.to_string(), member)
        };
        edges.chain(config.routers.iter().map(|router| (&router.node, None))).map(member).collect()
    }

    /// Those that fail while its first one answers.
    pub fn dead_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let is_dead = |(_, health): &(&IpAddr, &Health)| {
            health.state() == State::Down && self.health.state() == State::Up
        };
        self.other_addresses.iter().filter(is_dead).map(|(address, _)| *address)
    }

    /// Its state by all that the routers see.
    pub fn pooled_state(&self, now: Instant) -> State {
        match self.health.state() {
            State::Down if self.witnesses.at(now).next().is_some() => State::Up,
            state => state,
        }
    }

    /// What to tell a router that misses this node.
    pub fn sighting(&self, now: Instant) -> Option<Sighting> {
        let answered = self.health.last_answer().filter(|_| self.health.state() == State::Up)?;
        Some(Sighting {
            address: self.node.addresses[0],
            millis_ago: now.saturating_duration_since(answered).as_millis() as u64,
            origins_down: self.origins_down.clone(),
        })
    }

    /// Takes what `router` said of this node, in answer to a question put at `asked`.
    pub fn hear_of(&mut self, router: &str, sighting: Option<Sighting>, asked: Instant) {
        // With another config, that router may have reached another machine.
        let sighting = sighting.filter(|sighting| sighting.address == self.node.addresses[0]);
        let dated = sighting.and_then(|sighting| {
            Some((asked.checked_sub(Duration::from_millis(sighting.millis_ago))?, sighting))
        });
        match dated {
            Some((answered, sighting)) => {
                self.witnesses.add(router, answered, self.health.silent_since());
                if answered > self.health.silent_since() {
                    self.origins_down = sighting.origins_down;
                }
            }
            None => self.witnesses.remove(router),
        }
    }
}
