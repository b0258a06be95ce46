//! Who is in the network. Identities derive from names, so the config lists them all.

use std::collections::HashMap;
use std::net::SocketAddr;

use libp2p::PeerId;
use libp2p::identity::{DecodingError, Keypair};
use libp2p::kad::KBucketKey;

use crate::config::{Config, RegionId};
use crate::edge::directory::holder::nearest_first;
use crate::edge::directory::records::Place;
use crate::edge::directory::roles::{Role, roles};
use crate::edge::directory::{DigestKey, Holder};
use crate::fleet::{Identity, Purpose};

impl Place {
    pub fn of_peer(peer: PeerId) -> Self {
        Self::from_hash(KBucketKey::from(peer).hashed_bytes())
    }

    pub fn of_key(key: DigestKey) -> Self {
        Self::from_hash(KBucketKey::new(key).hashed_bytes())
    }

    pub fn distance(self, other: Self) -> u64 {
        self.0 ^ other.0
    }

    fn from_hash(hash: &[u8]) -> Self {
        Self(hash.first_chunk().map_or(0, |first| u64::from_be_bytes(*first)))
    }
}

/// The other edges.
#[derive(Default)]
pub struct Members(HashMap<Place, Member>);

pub struct Member {
    pub peer: PeerId,
    /// Its Kademlia port.
    pub address: SocketAddr,
    /// `None` for an edge that is known only as a holder.
    pub role: Option<Role>,
    holder: Holder,
    /// Lower is nearer.
    rank: usize,
}

impl Members {
    pub fn new(
        config: &Config,
        own_name: &str,
        identity: &Identity,
        neighbours: &[RegionId],
    ) -> Self {
        let roles = config.edge_named(own_name).map(|own| roles(config, own, neighbours));
        let roles: HashMap<_, _> =
            roles.into_iter().flatten().map(|(id, role)| (&config[id].name, role)).collect();
        let members = nearest_first(config, own_name).into_iter().enumerate();
        let members = members.filter_map(|(rank, edge)| {
            let peer = keypair(identity, &edge.name).ok()?.public().to_peer_id();
            let address = SocketAddr::new(edge.addresses[0], edge.ports.dht);
            let (role, holder) = (roles.get(&edge.name).copied(), Holder::new(config, edge));
            Some((Place::of_peer(peer), Member { peer, address, role, holder, rank }))
        });
        Self(members.collect())
    }

    pub fn get(&self, place: Place) -> Option<&Member> {
        self.0.get(&place)
    }

    /// Those that this edge connects to.
    pub fn connected(&self) -> impl Iterator<Item = &Member> {
        self.0.values().filter(|member| member.role.is_some())
    }

    /// Those of `places` that are other edges in this config, nearest first.
    pub fn holders(&self, places: impl IntoIterator<Item = Place>) -> Vec<Holder> {
        let mut members: Vec<_> = places.into_iter().filter_map(|place| self.get(place)).collect();
        members.sort_unstable_by_key(|member| member.rank);
        members.into_iter().map(|member| member.holder.clone()).collect()
    }
}

pub fn keypair(identity: &Identity, name: &str) -> Result<Keypair, DecodingError> {
    Keypair::ed25519_from_bytes(identity.key(Purpose::DhtNode(&name.to_ascii_lowercase())))
}
