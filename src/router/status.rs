//! The fleet as this router sees it.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Instant;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::health::State;
use super::member::Member;
use crate::config::{Config, EdgeId, RegionId};
use crate::fleet::bundle::Head;
use crate::fleet::rollout::Stamp;
use crate::placement::load::Steered;
use crate::routing;

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// The one that answers.
    pub router: String,
    pub version: String,
    pub zone: String,
    pub services: Vec<String>,
    pub regions: Vec<String>,
    pub routers: Vec<NodeStatus>,
    pub edges: Vec<EdgeStatus>,
    /// Hottest first.
    pub hot_keys: Vec<HotKey>,
    #[serde(default)]
    pub round_trips: Vec<Distance>,
    /// The routers whose DNSSEC keys do not go with this one's.
    #[serde(default)]
    pub other_keys: Vec<String>,
    /// A config that was applied at the same time as the one in force, and lost.
    #[serde(default)]
    pub clash: Option<Head>,
}

/// The least round trip that any edge of one region measures to another region.
#[derive(Serialize, Deserialize)]
pub struct Distance {
    pub from: String,
    pub to: String,
    pub millis: f64,
}

impl Distance {
    pub(super) fn between_regions<'a>(
        config: &Config,
        members: impl Iterator<Item = &'a Member>,
    ) -> Vec<Self> {
        let ids: HashMap<_, _> = config.region_ids().map(|id| (&*config[id].name, id)).collect();
        let mut least = BTreeMap::<(RegionId, RegionId), u32>::new();
        for member in members.filter(|member| member.health.state() != State::Down) {
            let Some(from) = member.edge.map(|edge| config[edge].region) else { continue };
            for (to, &micros) in &member.round_trips {
                if let Some(&to) = ids.get(to.as_str()).filter(|&&to| to != from) {
                    let known = least.entry((from, to)).or_insert(micros);
                    *known = micros.min(*known);
                }
            }
        }
        let distance = |((from, to), micros): ((RegionId, RegionId), u32)| Self {
            from: config[from].name.to_string(),
            to: config[to].name.to_string(),
            millis: f64::from(micros) / 1e3,
        };
        least.into_iter().map(distance).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub addresses: Vec<IpAddr>,
    pub state: State,
    /// How long this router has seen it in that state.
    pub state_seconds: u64,
    /// Why it is down.
    pub cause: Option<String>,
    /// Other routers that reach it while it is down for this one. With any, it keeps its clients.
    #[serde(default)]
    pub reached_by: Vec<String>,
    pub drained: bool,
    /// Those that fail while its first one answers.
    #[serde(default)]
    pub dead_addresses: Vec<IpAddr>,
    /// What it last said that it runs.
    #[serde(default)]
    pub runs: Option<Stamp>,
    /// It is not down, and runs another config than the router that answers, or has refused the latest.
    #[serde(default)]
    pub has_drifted: bool,
}

impl NodeStatus {
    pub(super) fn new(member: &Member, drained: bool, own: Option<&Stamp>, now: Instant) -> Self {
        let Member { node, health, witnesses, .. } = member;
        let witnesses = witnesses.at(now).filter(|_| health.state() == State::Down);
        Self {
            name: node.name.to_string(),
            addresses: node.addresses.clone(),
            state: health.state(),
            state_seconds: now.saturating_duration_since(health.since()).as_secs(),
            cause: health.fault().map(Into::into),
            runs: member.stamp.clone(),
            has_drifted: health.state() != State::Down
                && member
                    .stamp
                    .as_ref()
                    .zip(own)
                    .is_some_and(|(it, own)| !it.runs_as(own) || it.refusal.is_some()),
            dead_addresses: member.dead_addresses().collect(),
            reached_by: witnesses.map(Into::into).collect(),
            drained,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct EdgeStatus {
    #[serde(flatten)]
    pub node: NodeStatus,
    pub region: String,
    /// It is not Waypost, so its traffic is worked out from the routers' own counts.
    pub foreign: bool,
    /// Where 1 is full. `None` without `capacity` and `bandwidth`.
    pub load: Option<f64>,
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
    pub hit_ratio: Option<f64>,
    /// The services whose origin it cannot reach.
    #[serde(default)]
    pub origins_down: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct HotKey {
    /// A DNS name, or a service with path and query as a client sent them. It is the key's SHA-1
    /// until this router has steered it itself.
    pub key: String,
    pub via: Via,
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
    /// Largest share first.
    pub edges: Vec<Share>,
}

#[derive(Serialize, Deserialize)]
pub struct Share {
    pub edge: String,
    pub share: f64,
}

impl HotKey {
    pub(super) fn new(hot: routing::HotKey, config: &Config) -> Self {
        let share =
            |&(edge, share): &(EdgeId, f64)| Share { edge: config[edge].name.to_string(), share };
        Self {
            key: hot.text.unwrap_or_else(|| HEXLOWER.encode(hot.steered.key().as_bytes())),
            via: if matches!(hot.steered, Steered::Name(_)) { Via::Dns } else { Via::Redirect },
            requests_per_second: hot.traffic.requests,
            bytes_per_second: hot.traffic.bytes,
            edges: hot.edges.iter().map(share).collect(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Via {
    Dns,
    Redirect,
}
