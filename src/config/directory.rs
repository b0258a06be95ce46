//! `[peering]`: the distributed hash table and cache digests.

use std::time::Duration;

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct Directory {
    pub dht: Option<Dht>,
    /// How long a miss waits for a lookup. Without it, that follows the region's round trip.
    pub lookup_timeout: Option<Duration>,
    /// Messages a second for announcements, and as many again for lookups that find nothing.
    pub kademlia_budget: u32,
    /// The longest that an announcement is kept.
    pub record_life: Duration,
    pub digests: bool,
    /// The time between two fetches of a neighbour's digest.
    pub digest_interval: Duration,
    /// How many of the nearest edges' digests to keep.
    pub digest_neighbours: usize,
    /// Bits for each object in this edge's digest.
    pub digest_bits: u8,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Dht {
    Kademlia,
    Chord,
}

impl Directory {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let (ms, s) = (Duration::from_millis, Duration::from_secs);
        let dht = table
            .choice("dht", &[("kademlia", Dht::Kademlia), ("chord", Dht::Chord)])?
            .unwrap_or(Dht::Kademlia);
        let kademlia = table.or("kademlia", true)?;
        Ok(Self {
            dht: (kademlia || dht != Dht::Kademlia).then_some(dht),
            lookup_timeout: table.within("lookup_timeout", ms(1)..=s(5))?,
            kademlia_budget: table.within("kademlia_budget", 1..=100_000)?.unwrap_or(50),
            record_life: table.within("record_life", s(1)..=s(7 * 86_400))?.unwrap_or(s(3600)),
            digests: table.or("digests", true)?,
            digest_interval: table.within("digest_interval", ms(100)..=s(3600))?.unwrap_or(s(30)),
            digest_neighbours: table.within("digest_neighbours", 1..=1000)?.unwrap_or(32),
            digest_bits: table.within("digest_bits", 5..=64)?.unwrap_or(20),
        })
    }
}
