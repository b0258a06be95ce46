//! What routers tell each other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::drains::Drains;
use crate::fleet::rollout::Stamp;
use crate::routing::Totals;

/// Unknown fields are ignored and missing ones are empty, so that releases can mix in a fleet.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Gossip {
    pub name: String,
    pub leaving: bool,
    pub drains: Drains,
    pub challenges: Challenges,
    pub totals: Option<Totals>,
    /// Of its DNSSEC keys, the one that signs first.
    pub key_tags: Vec<u16>,
    pub stamp: Option<Stamp>,
    /// In a question: the nodes that fail the sender's probes.
    pub missed: Vec<String>,
    /// In an answer: those of them that pass the sender's.
    pub sightings: BTreeMap<String, Sighting>,
}

/// A node's last answer to a router that holds it to be up.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sighting {
    pub address: IpAddr,
    pub millis_ago: u64,
    #[serde(default)]
    pub origins_down: BTreeSet<String>,
}

/// Those of one router's open order.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Challenges {
    /// Grows with each change, since an exchange may overtake an earlier one.
    pub version: u64,
    pub open: Vec<Challenge>,
}

/// A TXT record at `_acme-challenge.<service>`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    /// The service's domain.
    pub service: String,
    pub value: String,
}
