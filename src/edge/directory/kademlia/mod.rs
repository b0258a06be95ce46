//! Kademlia: exact and immediate, for what this region and its neighbours fetched lately.
//!
//! A message costs more than a whole miss does, so both lookups and announcements run on a budget.

mod driver;
mod members;
mod network;
mod outbox;
#[cfg(test)]
mod scale;
mod shared;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Notify, SetOnce, mpsc, oneshot, watch};
use tokio::time::{timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::interface::{Directory, JOIN_WITHIN, Stored, lookup_timeout};
use super::{DigestKey, Holder};
use crate::config::{Config, Name};
use crate::edge::directory::budget::{Budget, LOOKUPS_PER_FIND};
use crate::edge::directory::metrics::Metrics;
use crate::edge::directory::records::Place;
use crate::edge::directory::records::Records;
use crate::edge::distances::Distances;
use crate::fleet::{Identity, Purpose};
use driver::{Driver, Lookup, MAX_LOOKUPS};
use outbox::{Entry, Outbox, REPLICAS};
use shared::Shared;
use wire::Store;

/// A member of the network, until it is dropped.
pub struct Kademlia {
    shared: Arc<Shared>,
    lookups: mpsc::Sender<Lookup>,
    joined_by: Instant,
    region: Option<Name>,
    _driver: AbortOnDropHandle<()>,
}

impl Kademlia {
    pub fn start(
        name: &str,
        config: watch::Receiver<Arc<Config>>,
        identity: &Identity,
        listeners: Vec<TcpListener>,
        distances: Distances,
        metrics: Metrics,
    ) -> anyhow::Result<Self> {
        let (keypair, now) = (members::keypair(identity, name)?, Instant::now());
        let own = Place::of_peer(keypair.public().to_peer_id());
        let budget = config.borrow().directory.kademlia_budget;
        let region = {
            let config = config.borrow();
            config.edge_named(name).map(|own| config[config[own].region].name.clone())
        };
        let shared = Arc::new(Shared {
            own,
            config,
            distances,
            members: ArcSwap::default(),
            records: Mutex::new(Records::new(now)),
            outbox: Mutex::new(Outbox::new(own)),
            announced: Notify::new(),
            lookup_budget: Mutex::new(Budget::new(budget, now)),
            joined: SetOnce::new(),
            metrics,
        });
        let store = Store(shared.clone());
        let swarm = network::swarm(&keypair, identity.key(Purpose::DhtNetwork), listeners, store)?;
        let (lookups, asked) = mpsc::channel(MAX_LOOKUPS);
        let driver = Driver::new(swarm, shared.clone(), Budget::new(budget, now));
        let driver = tokio::spawn(driver.run(name.into(), identity.clone(), asked));
        let joined_by = Instant::now() + JOIN_WITHIN;
        Ok(Self { shared, lookups, joined_by, region, _driver: AbortOnDropHandle::new(driver) })
    }

    pub async fn look_up(&self, key: DigestKey) -> Vec<Holder> {
        let Shared { members, records, lookup_budget, joined, metrics, .. } = &*self.shared;
        if !joined.initialized() && Instant::now() < self.joined_by {
            let _ = timeout_at(self.joined_by.into(), joined.wait()).await;
        }
        let known_here = records.lock().holders(&key);
        let known_here = members.load().holders(known_here);
        if !known_here.is_empty() {
            metrics.found.inc();
            return known_here;
        }
        if !self.shared.outbox.lock().has_keepers() {
            metrics.not_found.inc();
            return Vec::new();
        }
        let affordable = lookup_budget.lock().spend(REPLICAS as u32, Instant::now()).is_ok();
        let Some(slot) = affordable.then(|| self.lookups.try_reserve().ok()).flatten() else {
            metrics.over_budget.inc();
            return Vec::new();
        };
        let (reply, answer) = oneshot::channel();
        slot.send(Lookup { key, reply });
        match timeout(self.lookup_timeout(), answer).await {
            Ok(Ok(holders)) => {
                lookup_budget.lock().earn(LOOKUPS_PER_FIND * REPLICAS as u32);
                metrics.found.inc();
                return holders;
            }
            Ok(Err(_)) => metrics.not_found.inc(),
            Err(_) => metrics.timed_out.inc(),
        }
        Vec::new()
    }

    fn lookup_timeout(&self) -> Duration {
        let config = self.shared.config.borrow();
        let within = self.region.as_ref().map_or(Duration::ZERO, |it| self.shared.distances.to(it));
        lookup_timeout(&config, 2 * within)
    }
}

impl Directory for Kademlia {
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>> {
        Box::pin(self.look_up(key))
    }

    fn announce(&self, Stored { key, size, relayed }: Stored) {
        self.shared.announce(Entry { key, holder: self.shared.own }, size, !relayed);
    }
}
