//! Kademlia: exact and immediate, for what was fetched lately.
//!
//! A message costs more than a whole miss does, so both lookups and announcements run on a budget.

mod budget;
mod driver;
mod members;
mod metrics;
mod network;
mod outbox;
mod records;
mod shared;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::{Notify, SetOnce, mpsc, oneshot, watch};
use tokio::time::{timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::interface::{Directory, JOIN_WITHIN};
use super::{DigestKey, Holder};
use crate::config::Config;
use crate::fleet::{Identity, Purpose};
use budget::Budget;
use driver::{Driver, Lookup, MAX_LOOKUPS};
use members::Place;
use metrics::Metrics;
use outbox::{Outbox, REPLICAS};
use records::{Records, Store};
use shared::Shared;

/// A find saves a fetch from the origin, which is worth this many lookups.
const LOOKUPS_PER_FIND: u32 = 10;
/// A member of the network, until it is dropped.
pub struct Kademlia {
    shared: Arc<Shared>,
    lookups: mpsc::Sender<Lookup>,
    joined_by: Instant,
    _driver: AbortOnDropHandle<()>,
}

impl Kademlia {
    pub fn start(
        name: &str,
        config: watch::Receiver<Arc<Config>>,
        identity: &Identity,
        listeners: Vec<TcpListener>,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let (keypair, now) = (members::keypair(identity, name)?, Instant::now());
        let own = Place::of_peer(keypair.public().to_peer_id());
        let budget = config.borrow().directory.kademlia_budget;
        let shared = Arc::new(Shared {
            own,
            config,
            members: ArcSwap::default(),
            records: Arc::new(Mutex::new(Records::new(now))),
            outbox: Mutex::new(Outbox::new(own)),
            announced: Notify::new(),
            lookup_budget: Mutex::new(Budget::new(budget, now)),
            joined: SetOnce::new(),
            metrics: Metrics::register(registry)?,
        });
        let store = Store(shared.records.clone());
        let swarm = network::swarm(&keypair, identity.key(Purpose::DhtNetwork), listeners, store)?;
        let (lookups, asked) = mpsc::channel(MAX_LOOKUPS);
        let driver = Driver::new(swarm, shared.clone(), Budget::new(budget, now));
        let driver = tokio::spawn(driver.run(name.into(), identity.clone(), asked));
        let joined_by = Instant::now() + JOIN_WITHIN;
        Ok(Self { shared, lookups, joined_by, _driver: AbortOnDropHandle::new(driver) })
    }

    async fn look_up(&self, key: DigestKey) -> Vec<Holder> {
        let Shared { config, members, records, lookup_budget, joined, metrics, .. } = &*self.shared;
        if !joined.initialized() && Instant::now() < self.joined_by {
            let _ = timeout_at(self.joined_by.into(), joined.wait()).await;
        }
        let known_here = records.lock().holders(&key);
        let known_here = members.load().holders(known_here);
        if !known_here.is_empty() {
            metrics.found.inc();
            return known_here;
        }
        if metrics.peers.get() == 0 {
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
        let deadline = config.borrow().directory.lookup_timeout;
        match timeout(deadline, answer).await {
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
}

impl Directory for Kademlia {
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>> {
        Box::pin(self.look_up(key))
    }

    fn announce(&self, key: DigestKey, size: u64) {
        let Shared { own, records, outbox, announced, metrics, .. } = &*self.shared;
        let queued = outbox.lock().push(key, size);
        if queued.keep_here {
            records.lock().add(key, *own);
        }
        metrics.dropped.inc_by(queued.dropped);
        announced.notify_one();
    }
}
