//! Keeps a node in its ring, and its announcements moving.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use super::fleet::Fleet;
use super::id::Id;
use super::message::{Record, Request, Stage};
use super::node::Node;
use super::protocol::{Member, RECORDS_PER_MESSAGE, Transport};
use crate::config::Config;
use crate::edge::directory::budget::Budget;
use crate::edge::directory::metrics::Metrics;
use crate::edge::directory::roles::CONTACTS;
use crate::edge::distances::{Distances, edges_in};

/// The pause between rounds doubles from the first to the last, for as long as nothing changes.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LAST_PAUSE: Duration = Duration::from_secs(1);
const SEEDS_PER_ROUND: usize = 3;
/// Batches on their way to other regions.
const MAX_ABROAD: usize = 256;

pub struct Shared {
    pub name: String,
    pub node: Mutex<Node>,
    pub fleet: ArcSwap<Fleet>,
    pub config: watch::Receiver<Arc<Config>>,
    pub distances: Distances,
    pub has_outbox: Notify,
    /// Set after the first round.
    pub joined: SetOnce<()>,
    pub metrics: Metrics,
}

impl Shared {
    pub fn member<'a>(&'a self, fleet: &'a Fleet) -> Member<'a, Fleet> {
        Member { node: &self.node, transport: fleet }
    }

    pub async fn maintain(self: Arc<Self>) {
        let (mut pause, mut turn) = (FIRST_PAUSE, 0);
        let neighbours = || {
            let node = self.node.lock();
            (node.id, node.successor(), node.predecessor, node.successors.clone())
        };
        loop {
            let (fleet, before) = (self.fleet.load_full(), neighbours());
            let (member, (own, successor, ..)) = (self.member(&fleet), before.clone());
            // Only these can have been missed. Asking them joins a ring, and mends one that was cut.
            let missed =
                &fleet.ring[..fleet.ring.partition_point(|id| id.is_between(own, successor))];
            for _ in 0..missed.len().min(SEEDS_PER_ROUND) {
                turn += 1;
                if member.join(missed[(turn - 1) % missed.len()]).await {
                    break;
                }
            }
            member.stabilise().await;
            let _ = self.joined.set(());
            member.fix_finger().await;
            self.has_outbox.notify_one();
            self.account();
            pause = if neighbours() == before { (2 * pause).min(LAST_PAUSE) } else { FIRST_PAUSE };
            sleep(pause).await;
        }
    }

    /// An idle node sends at once. Past the budget, batches grow instead of multiplying.
    pub async fn send_records(self: Arc<Self>) {
        let mut budget = self.budget();
        loop {
            self.has_outbox.notified().await;
            while self.node.lock().has_outbox() {
                let sent = self.member(&self.fleet.load_full()).flush().await;
                self.metrics.delivered.inc_by(sent.iter().sum::<usize>() as u64);
                self.pay(&mut budget, sent.len()).await;
            }
        }
    }

    /// Tells one edge in each of the nearest regions, which routes the records in its own ring.
    pub async fn send_abroad(self: Arc<Self>, mut stored: mpsc::Receiver<Record>) {
        let (mut budget, mut records, mut sends) = (self.budget(), Vec::new(), JoinSet::new());
        while stored.recv_many(&mut records, RECORDS_PER_MESSAGE).await > 0 {
            let (config, records) = (self.config.borrow().clone(), std::mem::take(&mut records));
            let Some(own) = config.edge_named(&self.name) else { continue };
            let regions = self.distances.neighbours(&config, own);
            while sends.try_join_next().is_some() {}
            for &region in &regions {
                let contacts = edges_in(&config, region, own)
                    .into_iter()
                    .take(CONTACTS)
                    .map(|id| Id::of(&*config[id].name));
                match sends.len() {
                    MAX_ABROAD.. => self.metrics.dropped.inc_by(records.len() as u64),
                    _ => drop(sends.spawn(self.clone().tell(contacts.collect(), records.clone()))),
                }
            }
            self.pay(&mut budget, regions.len()).await;
        }
    }

    async fn tell(self: Arc<Self>, contacts: Vec<Id>, records: Vec<Record>) {
        let fleet = self.fleet.load_full();
        for contact in contacts {
            if fleet.call(contact, Request::Store(Stage::Route(0), records.clone())).await.is_some()
            {
                return self.metrics.delivered.inc_by(records.len() as u64);
            }
        }
        self.metrics.dropped.inc_by(records.len() as u64);
    }

    pub fn budget(&self) -> Budget {
        Budget::new(self.config.borrow().directory.kademlia_budget, Instant::now())
    }

    async fn pay(&self, budget: &mut Budget, messages: usize) {
        self.metrics.messages.inc_by(messages as u64);
        for _ in 0..messages {
            while let Err(until) = budget.spend(1, Instant::now()) {
                sleep_until(until.into()).await;
            }
        }
    }

    fn account(&self) {
        let mut node = self.node.lock();
        node.records.expire(self.config.borrow().directory.record_life, Instant::now());
        self.metrics.records.set(node.records.len() as i64);
        self.metrics.peers.set(node.successors.len() as i64);
        self.metrics.dropped.inc_by(std::mem::take(&mut node.dropped));
    }
}
