//! Tells a peer that is waiting for its own upstream from one that is dead or frozen.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use dashmap::DashMap;
use http::{Request, Uri};

use tokio::time::{sleep, timeout};

use super::{Link, wire};
use crate::config::Name;
use crate::fleet::Client;

/// A dead peer is pinged this often, on the side, so that no request pays for finding it back.
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// After this it is forgotten: it may have left the config.
const RETRY_FOR: Duration = Duration::from_secs(600);

/// One record for each peer that has ever kept a fill waiting.
pub struct Liveness {
    client: Client,
    peers: DashMap<Name, Arc<Record>>,
}

#[derive(Default)]
struct Record {
    /// When it last answered. Locked during a ping, so that all who wait for a peer share one.
    answered: tokio::sync::Mutex<Option<Instant>>,
    dead: AtomicBool,
}

impl Liveness {
    pub fn new(client: Client) -> Self {
        Self { client, peers: DashMap::new() }
    }

    /// Whether the peer answers a ping at or after `since`. For a suspect it is false at once.
    pub async fn is_alive(&self, peer: &Link, since: Instant) -> bool {
        let record = self.peers.entry(peer.name.clone()).or_default().clone();
        // A task of its own, so that a fill that stops waiting does not cut the others' ping short.
        let check = record.check(self.client.clone(), peer.clone(), since);
        tokio::spawn(check).await.unwrap_or(false)
    }

    /// Whether the peer has failed a ping, and answered none since.
    pub fn is_suspect(&self, name: &Name) -> bool {
        self.peers.get(name).is_some_and(|record| record.dead.load(Relaxed))
    }
}

impl Record {
    async fn check(self: Arc<Self>, client: Client, peer: Link, since: Instant) -> bool {
        let mut answered = self.answered.lock().await;
        if self.dead.load(Relaxed) {
            return false;
        }
        if answered.is_some_and(|answered| answered >= since) {
            return true;
        }
        let alive = ping(&client, &peer).await;
        if alive {
            *answered = Some(Instant::now());
        } else {
            tracing::warn!("{} does not answer, so fills go round it", peer.name);
            self.dead.store(true, Relaxed);
            tokio::spawn(self.clone().await_return(client, peer));
        }
        alive
    }

    async fn await_return(self: Arc<Self>, client: Client, peer: Link) {
        let returned = async {
            while !ping(&client, &peer).await {
                sleep(RETRY_EVERY).await;
            }
            tracing::info!("{} answers again", peer.name);
        };
        sleep(RETRY_EVERY).await;
        let _ = timeout(RETRY_FOR, returned).await;
        self.dead.store(false, Relaxed);
    }
}

async fn ping(client: &Client, peer: &Link) -> bool {
    let mut request = Request::new(Bytes::new());
    *request.uri_mut() = Uri::from_static(wire::PING_PATH);
    matches!(timeout(peer.timeout, client.send(peer.address, request)).await, Ok(Ok(_)))
}
