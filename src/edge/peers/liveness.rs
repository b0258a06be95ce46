//! Tells a peer that is waiting for its own upstream from one that is dead or frozen.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use dashmap::DashMap;
use http::{Request, Uri};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{Link, wire};
use crate::config::Name;
use crate::fleet::Client;

/// How long a dead peer is left alone before it is pinged again.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// One record for each peer that has ever kept a fill waiting.
pub struct Liveness {
    client: Client,
    peers: DashMap<Name, Arc<Record>>,
}

#[derive(Default)]
struct Record {
    /// Held during a ping, so that all the fills that wait for a peer share one.
    pinging: tokio::sync::Mutex<()>,
    last: Mutex<Option<Ping>>,
}

#[derive(Clone, Copy)]
struct Ping {
    ended: Instant,
    answered: bool,
}

impl Liveness {
    pub fn new(client: Client) -> Self {
        Self { client, peers: DashMap::new() }
    }

    /// Whether the peer answers a ping that ends at or after `since`.
    pub async fn is_alive(&self, peer: &Link, since: Instant) -> bool {
        let record = self.peers.entry(peer.name.clone()).or_default().clone();
        // A task of its own, so that a fill that stops waiting does not cut the others' ping short.
        let ping = record.ping(self.client.clone(), peer.clone(), since);
        tokio::spawn(ping).await.unwrap_or(false)
    }

    /// Whether the peer failed its last ping. It is pinged again on the side, never by a request.
    pub fn is_suspect(&self, peer: &Link) -> bool {
        let Some(record) = self.peers.get(&peer.name) else { return false };
        let mut last = record.last.lock();
        let Some(ping) = last.as_mut().filter(|ping| !ping.answered) else { return false };
        if ping.ended.elapsed() > RETRY_AFTER + peer.timeout {
            ping.ended = Instant::now();
            let since = ping.ended + Duration::from_nanos(1);
            tokio::spawn(record.clone().ping(self.client.clone(), peer.clone(), since));
        }
        true
    }
}

impl Record {
    async fn ping(self: Arc<Self>, client: Client, peer: Link, since: Instant) -> bool {
        let _turn = self.pinging.lock().await;
        let last = *self.last.lock();
        if let Some(ping) = last.filter(|ping| ping.ended >= since) {
            return ping.answered;
        }
        let mut request = Request::new(Bytes::new());
        *request.uri_mut() = Uri::from_static(wire::PING_PATH);
        let answer = timeout(peer.timeout, client.send(peer.address, request)).await;
        let answered = matches!(answer, Ok(Ok(_)));
        match (last.is_none_or(|ping| ping.answered), answered) {
            (true, false) => tracing::warn!("{} does not answer, so fills go round it", peer.name),
            (false, true) => tracing::info!("{} answers again", peer.name),
            _ => {}
        }
        *self.last.lock() = Some(Ping { ended: Instant::now(), answered });
        answered
    }
}
