//! What to simulate.

use std::fmt::{self, Display, Write};
use std::sync::Arc;

use clap::ValueEnum;
use serde::Serialize;

use super::Trace;
use crate::caching::eviction::Policy;
use crate::caching::relay::Relay;
use crate::config::{ByteSize, Config};

/// The length of the built-in workloads, unless it is set.
pub const ZIPF_REQUESTS: u64 = 1_000_000;
pub const FLASH_SECONDS: f64 = 60.0;

/// One combination of the options that take lists.
#[derive(Clone)]
pub struct Scenario {
    pub input: Input,
    /// It has edges, and each has a `capacity`.
    pub fleet: Arc<Config>,
    /// `None` leaves it to each edge's `cache`.
    pub room: Option<Room>,
    /// `None` leaves it to each edge's `cache`.
    pub policy: Option<Policy>,
    pub routing: Routing,
    pub fill: Fill,
    /// `None` leaves it to the config.
    pub relay: Option<Relaying>,
    pub prefetch: Prefetch,
    pub pace: Pace,
    /// How many times faster than it was written a log is replayed.
    pub speed: f64,
    pub settings: Arc<Settings>,
}

/// What all combinations share. Times are in seconds.
#[derive(Debug, Clone)]
pub struct Settings {
    pub seed: u64,
    pub requests: Option<u64>,
    pub duration: Option<f64>,
    /// The time at the start that peaks leave out.
    pub settle: Option<f64>,
    /// Objects in the built-in workloads.
    pub keys: u64,
    pub alpha: f64,
    /// For inputs that give no sizes.
    pub object_size: u64,
    /// The flash crowd's rate, in capacities of the first edge.
    pub crowd: f64,
    pub routers: usize,
    pub report_delay: f64,
    pub steering: Steering,
    pub resolvers: usize,
    pub shards: u16,
    pub events: Vec<Event>,
    /// What each origin takes to answer. Keys are divided evenly among them.
    pub origin_times: Vec<f64>,
    /// What a hop between edges takes.
    pub peer_time: f64,
}

#[derive(Clone)]
pub enum Input {
    Trace(Arc<Trace>),
    Zipf,
    /// Zipf, and in the middle third of the time a crowd on one more object.
    Flash,
}

/// The size of each edge's cache.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Room {
    Objects(u64),
    Bytes(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Routing {
    /// Any edge
    Random,
    /// The key's hash, modulo the number of edges that are up
    Modulo,
    /// Consistent hashing on a ring
    Ring,
    /// Weighted rendezvous hashing
    Rendezvous,
    /// Rendezvous with the load filter, as routers do it
    #[value(aliases = ["load", "filter", "rendezvous+load", "rendezvous-load", "waypost"])]
    Filtered,
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Fill {
    /// A miss goes to the origin, and the edge keeps a copy
    Local,
    /// A miss goes to the key's home, and only the home keeps a copy
    #[value(alias = "peer")]
    Peers,
    /// A miss asks peers first, and the edge keeps what it is asked for again, as edges do it
    Both,
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub enum Steering {
    /// Each request asks a router
    Redirect,
    /// Resolvers ask for shard names, and keep the answers for their TTL
    Dns,
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Relaying {
    /// An edge keeps what has passed through it `store_after` times
    Count,
    /// CacheData
    Data,
    /// CachePath
    Path,
    /// HybridCache
    Hybrid,
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Prefetch {
    None,
    /// What clients tend to ask for next
    Pattern,
}

/// How fast requests come, if the input has no times.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pace {
    /// Requests a second.
    Rate(f64),
    /// A share of the fleet's capacity.
    Load(f64),
    /// The highest load at which no edge is over its capacity.
    Highest,
}

/// An edge fails, or joins with an empty cache. One whose first event is to join starts absent.
#[derive(Debug, Clone)]
pub struct Event {
    pub edge: String,
    pub at: f64,
    pub joins: bool,
}

/// One region of equal edges, named `edge1` and so on.
pub fn fleet(edges: u16) -> anyhow::Result<Config> {
    let mut text = String::from("zone = 'cdn.test'\n[[region]]\nname = 'all'\n");
    for n in 1..=edges {
        writeln!(text, "[[edge]]\nname = 'edge{n}'\nregion = 'all'\naddresses = ['127.0.0.1']")?;
    }
    Ok(Config::parse(&text, "".as_ref())?)
}

impl Scenario {
    /// The whole fleet's, in requests a second.
    pub fn capacity(&self) -> f64 {
        self.fleet.edges.iter().filter_map(|edge| edge.capacity).map(f64::from).sum()
    }

    pub fn relay(&self) -> Option<Relay> {
        self.relay.map_or(self.fleet.peering.relay, |relay| {
            [None, Some(Relay::Data), Some(Relay::Path), Some(Relay::Hybrid)][relay as usize]
        })
    }

    /// What stands before a path in a key, where the input names no service.
    pub fn service(&self) -> &str {
        self.fleet.services.first().map_or("site", |service| &service.name)
    }
}

impl Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Trace(trace) => trace.name(),
            Self::Zipf => "zipf",
            Self::Flash => "flash",
        })
    }
}

impl Display for Room {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Objects(count) => count.fmt(f),
            Self::Bytes(bytes) => {
                let units = [("TB", 12), ("GB", 9), ("MB", 6), ("kB", 3)];
                let units = units.map(|(unit, zeros)| (unit, 10_u64.pow(zeros)));
                let round = |&(_, size): &(&str, u64)| bytes % size == 0 && bytes / size < 1000;
                match units.into_iter().find(round).filter(|_| bytes > 0) {
                    Some((unit, size)) => write!(f, "{}{unit}", bytes / size),
                    None => ByteSize(bytes).fmt(f),
                }
            }
        }
    }
}
