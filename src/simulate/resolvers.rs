//! Resolvers, which keep each shard name's answer for its TTL.

use std::hash::BuildHasher;

use fastrand::Rng;
use foldhash::quality::FixedState;

use super::Scenario;
use super::input::Request;
use super::routers::{Answer, Routers};
use crate::config::RegionId;
use crate::placement::KeyId;
use crate::routing::{Channel, Query};

pub struct Resolvers {
    names: Vec<KeyId>,
    per_region: usize,
    ttl: f64,
    channel: Channel,
    /// By region, resolver and name: when the answer expires.
    answers: Vec<(f64, Answer)>,
}

impl Resolvers {
    pub fn new(scenario: &Scenario) -> Self {
        let (fleet, settings) = (&scenario.fleet, &scenario.settings);
        let name = |shard| KeyId::new(format!("a{shard}.{}.{}", scenario.service(), fleet.zone));
        let names: Vec<_> = (0..settings.shards).map(name).collect();
        let per_region = settings.resolvers.div_ceil(fleet.regions.len());
        let ipv4 = fleet.edges.iter().flat_map(|edge| &edge.addresses).any(|ip| ip.is_ipv4());
        Self {
            answers: vec![Default::default(); fleet.regions.len() * per_region * names.len()],
            names,
            per_region,
            ttl: fleet.routing.ttl.into(),
            channel: if ipv4 { Channel::A } else { Channel::Aaaa },
        }
    }

    /// The name that the request's URL has, and what the client's resolver says to it.
    pub fn resolve(
        &mut self,
        request: &Request,
        region: RegionId,
        routers: &Routers,
        random: &mut Rng,
    ) -> (KeyId, Answer) {
        let client = request.client.map(|client| FixedState::default().hash_one(client));
        let resolver = client.unwrap_or_else(|| random.u64(..)) as usize % self.per_region;
        let shard = request.key.words()[1] as usize % self.names.len();
        let at = (region.index() * self.per_region + resolver) * self.names.len() + shard;
        let (key, (expiry, answer)) = (self.names[shard], &mut self.answers[at]);
        if *expiry <= request.at {
            *answer = routers.route(Query { key, region, channel: self.channel }, random);
            *expiry = request.at + self.ttl;
        }
        (key, answer.clone())
    }
}
