//! The edges that a config gives a node to talk to, and the way to them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::id::Id;
use super::message::{Request, Response};
use super::protocol::Transport;
use crate::config::{Config, Name};
use crate::edge::directory::Holder;
use crate::edge::directory::holder::nearest_first;
use crate::edge::directory::records::Place;
use crate::fleet::Client;

pub const PATH: &str = "/chord/v1";
/// Enough for a new connection to the other side of the world.
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

pub struct Fleet {
    client: Client,
    pub region: Option<Name>,
    /// The rest of this region's edges, as they follow this one on the circle.
    pub ring: Vec<Id>,
    addresses: HashMap<Id, SocketAddr>,
    /// With their rank, nearest first.
    holders: HashMap<Place, (usize, Holder)>,
}

impl Fleet {
    pub fn new(config: &Config, name: &str, client: Client) -> Self {
        let (region, others) = (
            config.edge_named(name).map(|id| config[config[id].region].name.clone()),
            nearest_first(config, name),
        );
        let in_region =
            others.iter().filter(|edge| region.as_ref() == Some(&config[edge.region].name));
        let mut ring: Vec<_> = in_region.map(|edge| Id::of(&*edge.name)).collect();
        ring.sort_by_key(|id| id.after(Id::of(name)));
        let addresses =
            others.iter().map(|edge| (Id::of(&*edge.name), edge.peer_address())).collect();
        let holders = others
            .iter()
            .enumerate()
            .map(|(rank, edge)| (Id::of(&*edge.name).place(), (rank, Holder::new(config, edge))));
        Self { client, region, ring, addresses, holders: holders.collect() }
    }

    /// Those of `places` that are other edges in this config, nearest first.
    pub fn holders(&self, places: impl IntoIterator<Item = Place>) -> Vec<Holder> {
        let mut known: Vec<_> =
            places.into_iter().filter_map(|place| self.holders.get(&place)).collect();
        known.sort_unstable_by_key(|(rank, _)| *rank);
        known.into_iter().map(|(_, holder)| holder.clone()).collect()
    }
}

impl Transport for Fleet {
    async fn call(&self, to: Id, request: Request) -> Option<Response> {
        self.client.call(*self.addresses.get(&to)?, PATH, &request, ANSWER_WITHIN).await.ok()
    }
}
