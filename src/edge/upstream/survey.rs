//! Measures the way to each region, and keeps connections open to the far ones that fills may need.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::link::Links;
use crate::config::{Config, EdgeId, RegionId};
use crate::edge::distances::edges_in;
use crate::sys::TcpInfo;

/// Well within the time for which an idle connection is kept.
const EVERY: Duration = Duration::from_secs(15);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);
const CONNECT_WITHIN: Duration = Duration::from_secs(3);
/// A region's distance is the least of this many measurements.
const LATEST: usize = 3;
/// To a nearer region, a handshake costs too little to be worth idle connections.
const FAR: Duration = Duration::from_millis(3);
/// Connections to a whole region, though each of its edges gets one at least.
const WARM_TO_SHIELD: usize = 64;
const WARM_TO_NEIGHBOUR: usize = 8;
const MOST_WARM_TO_EDGE: usize = 32;
const MOST_WARM_EDGES: usize = 128;

/// Runs until it is dropped.
pub async fn survey(links: Arc<Links>, name: String, mut config: watch::Receiver<Arc<Config>>) {
    loop {
        let current = config.borrow_and_update().clone();
        let mut surveys = JoinSet::new();
        if let Some(own) = current.edge_named(&name) {
            for region in current.region_ids() {
                let (links, config) = (links.clone(), current.clone());
                surveys.spawn(
                    Survey { edges: edges_in(&config, region, own), links, config, own, region }
                        .run(),
                );
            }
        }
        if config.changed().await.is_err() {
            return;
        }
    }
}

struct Survey {
    links: Arc<Links>,
    config: Arc<Config>,
    own: EdgeId,
    region: RegionId,
    edges: Vec<EdgeId>,
}

impl Survey {
    async fn run(self) {
        let (mut latest, mut retry, mut turn) = (VecDeque::new(), FIRST_RETRY, 0);
        while let Some(&edge) = self.edges.get(turn) {
            let mut is_well = false;
            if let Some(round_trip) = measure(self.config[edge].peer_address()).await {
                latest.truncate(LATEST - 1);
                latest.push_front(round_trip);
                let least = latest.iter().copied().min().unwrap_or(round_trip);
                self.links.distances.set(&self.config[self.region].name, least);
                // An edge that is still starting is worth a few quick tries, but one that is down is not.
                is_well = least < FAR || self.warm().await || retry >= LAST_RETRY;
            } else {
                turn = (turn + 1) % self.edges.len();
            }
            sleep(if is_well { EVERY } else { retry }).await;
            retry = if is_well { FIRST_RETRY.max(retry / 2) } else { (2 * retry).min(LAST_RETRY) };
        }
    }

    /// Pings that overlap each take a connection, and leave it in the pool. False if one failed.
    async fn warm(&self) -> bool {
        let config = &self.config;
        let is_own = self.region == config[self.own].region;
        let wanted = if !is_own && config.services.iter().any(|it| it.shield == Some(self.region)) {
            WARM_TO_SHIELD
        } else if is_own || self.links.distances.neighbours(config, self.own).contains(&self.region)
        {
            WARM_TO_NEIGHBOUR
        } else {
            self.links.set_warm(&config[self.region].name, false);
            return true;
        };
        let each = (wanted / self.edges.len()).clamp(1, MOST_WARM_TO_EDGE);
        let links =
            self.edges.iter().take(MOST_WARM_EDGES).map(|&id| self.links.to_edge(config, id));
        let links: Vec<_> = links.filter(|link| !self.links.is_suspect(&link.name)).collect();
        let pings: Vec<_> = links
            .iter()
            .flat_map(|link| std::iter::repeat_n(link, each))
            .map(|link| link.ping())
            .collect();
        self.links.set_warm(&config[self.region].name, true);
        join_all(pings).await.into_iter().all(|answered| answered)
    }
}

/// By the kernel's account of a handshake, which no busy process on either side can lengthen.
async fn measure(address: SocketAddr) -> Option<Duration> {
    let stream = timeout(CONNECT_WITHIN, TcpStream::connect(address)).await.ok()?.ok()?;
    TcpInfo::of(stream.as_raw_fd())?.least_round_trip
}
