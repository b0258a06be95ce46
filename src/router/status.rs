//! The fleet as this router sees it.

use std::net::IpAddr;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::health;
use crate::config::{Config, EdgeId};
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
}

#[derive(Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub addresses: Vec<IpAddr>,
    pub state: health::State,
    /// How long this router has seen it in that state.
    pub state_seconds: u64,
    /// Why it is down.
    pub cause: Option<String>,
    /// Other routers that reach it while it is down for this one. With any, it keeps its clients.
    #[serde(default)]
    pub reached_by: Vec<String>,
    pub drained: bool,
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
