//! The way to one other edge. It tells a peer that is waiting for its own upstream from one that is
//! dead or frozen.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use dashmap::{DashMap, DashSet};
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::failure::Failure;
use super::pace::Pace;
use super::wire;
use crate::config::{Config, EdgeId, Name};
use crate::edge::directory::Holder;
use crate::edge::distances::Distances;
use crate::fleet::Client;

/// What a busy peer may need for a ping, besides the three round trips of a new connection.
const PING_WITHIN: Duration = Duration::from_secs(1);
/// A holder has nothing to wait for. This leaves it time to send a lost packet again.
pub const HOLDER_WITHIN: Duration = Duration::from_millis(600);
/// A silent peer is pinged after this part of its timeout.
const PING_AFTER: f32 = 0.25;
/// A dead peer is pinged this often, on the side, so that no request pays for finding it back.
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// After this it is forgotten: it may have left the config.
const RETRY_FOR: Duration = Duration::from_secs(600);

/// One record for each peer that has ever been asked.
pub struct Links {
    client: Client,
    pub distances: Distances,
    peers: DashMap<Name, Arc<Liveness>>,
    /// By region.
    paces: DashMap<Name, Arc<Mutex<Pace>>>,
    /// The regions to which no connections are kept open.
    cold: DashSet<Name>,
}

#[derive(Clone)]
pub struct Link {
    pub name: Name,
    /// How long it may show no sign of life.
    pub timeout: Duration,
    /// How long it may be silent as a holder.
    pub holder_timeout: Duration,
    /// What an answer from its store is expected to take.
    pub first_byte: Duration,
    /// Its region's.
    pub pace: Arc<Mutex<Pace>>,
    address: SocketAddr,
    liveness: Arc<Liveness>,
}

struct Liveness {
    client: Client,
    /// When it last answered. Locked during a ping, so that all who wait for a peer share one.
    answered: tokio::sync::Mutex<Option<Instant>>,
    dead: AtomicBool,
}

impl Links {
    pub fn new(client: Client, distances: Distances) -> Self {
        Self {
            client,
            distances,
            peers: DashMap::new(),
            paces: DashMap::new(),
            cold: DashSet::new(),
        }
    }

    pub fn to_edge(&self, config: &Config, edge: EdgeId) -> Link {
        self.to(config, Holder::new(config, &config[edge]))
    }

    pub fn to(&self, config: &Config, Holder { name, region, address }: Holder) -> Link {
        let unknown =
            || Liveness { client: self.client.clone(), answered: None.into(), dead: false.into() };
        let liveness = self.peers.entry(name.clone()).or_insert_with(|| unknown().into()).clone();
        let (round_trip, set) = (self.distances.to(&region), config.peering.timeout);
        let first_byte = if self.cold.contains(&region) { 3 * round_trip } else { round_trip };
        Link {
            timeout: set.unwrap_or(PING_WITHIN + 3 * round_trip),
            holder_timeout: set.unwrap_or(HOLDER_WITHIN.max(first_byte + HOLDER_WITHIN / 3)),
            first_byte,
            pace: self.paces.entry(region).or_default().clone(),
            name,
            address,
            liveness,
        }
    }

    pub fn set_warm(&self, region: &Name, warm: bool) {
        if warm {
            self.cold.remove(region);
        } else {
            self.cold.insert(region.clone());
        }
    }

    /// Whether the peer has failed a ping, and answered none since.
    pub fn is_suspect(&self, name: &Name) -> bool {
        self.peers.get(name).is_some_and(|liveness| liveness.dead.load(Relaxed))
    }
}

impl Link {
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Incoming>, Failure> {
        let response = self.liveness.client.send(self.address, request).await;
        response.map_err(|error| Failure::connection(&error))
    }

    /// Waits for `work` for as long as the peer answers pings.
    pub async fn while_alive<T>(&self, work: impl Future<Output = T>) -> Result<T, Failure> {
        let death = async {
            loop {
                let since = Instant::now();
                sleep(self.timeout.mul_f32(PING_AFTER)).await;
                if !self.is_alive(since).await {
                    return Failure::TimedOut;
                }
            }
        };
        tokio::select! {
            biased;
            result = work => Ok(result),
            failure = death => Err(failure),
        }
    }

    /// Whether the peer answers a ping at or after `since`. For a suspect it is false at once.
    pub async fn is_alive(&self, since: Instant) -> bool {
        // A task of its own, so that a fill that stops waiting does not cut the others' ping short.
        tokio::spawn(self.clone().check(since)).await.unwrap_or(false)
    }

    /// Finds out on the side whether it is dead.
    pub fn doubt(&self) {
        tokio::spawn(self.clone().check(Instant::now()));
    }

    async fn check(self, since: Instant) -> bool {
        let mut answered = self.liveness.answered.lock().await;
        if self.liveness.dead.load(Relaxed) {
            return false;
        }
        if answered.is_some_and(|answered| answered >= since) {
            return true;
        }
        let alive = self.ping().await;
        if alive {
            *answered = Some(Instant::now());
        } else {
            tracing::warn!("{} does not answer, so fills go round it", self.name);
            self.liveness.dead.store(true, Relaxed);
            tokio::spawn(self.clone().await_return());
        }
        alive
    }

    async fn await_return(self) {
        let returned = async {
            while !self.ping().await {
                sleep(RETRY_EVERY).await;
            }
            tracing::info!("{} answers again", self.name);
        };
        sleep(RETRY_EVERY).await;
        let _ = timeout(RETRY_FOR, returned).await;
        self.liveness.dead.store(false, Relaxed);
    }

    pub async fn ping(&self) -> bool {
        let mut request = Request::new(Bytes::new());
        *request.uri_mut() = Uri::from_static(wire::PING_PATH);
        matches!(timeout(self.timeout, self.send(request)).await, Ok(Ok(_)))
    }
}
