//! Chord, in place of Kademlia: a ring for each region, carried over the peer port.

mod driver;
mod fleet;
mod id;
mod message;
mod node;
mod protocol;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{timeout, timeout_at};

use super::Holder;
use super::budget::{Budget, LOOKUPS_PER_FIND};
use super::interface::{Directory, JOIN_WITHIN, Stored, lookup_timeout};
use super::metrics::Metrics;
use crate::edge::distances::Distances;
use crate::mesh::digest::DigestKey;
use crate::node::Base;
use driver::Shared;
use fleet::Fleet;
use id::Id;
use message::{Record, Request, Response, Stage};
use node::Node;
use protocol::Found;

/// What a lookup takes in a region of up to some dozens of edges.
const MESSAGES_PER_LOOKUP: u32 = 3;
/// The announcements that wait to go to other regions.
const MAX_ABROAD: usize = 1 << 17;

/// A member of its region's ring, until it is dropped.
pub struct Chord {
    shared: Arc<Shared>,
    id: Id,
    abroad: mpsc::Sender<Record>,
    lookup_budget: Mutex<Budget>,
    joined_by: Instant,
    _tasks: JoinSet<()>,
}

impl Chord {
    pub fn start(base: &Base, name: &str, distances: Distances) -> anyhow::Result<Self> {
        let (id, mut config, client) = (Id::of(name), base.config.subscribe(), base.client.clone());
        let shared = Arc::new(Shared {
            name: name.into(),
            node: Node::new(id, Instant::now()).into(),
            fleet: ArcSwap::from_pointee(Fleet::new(&config.borrow(), name, client.clone())),
            config: config.clone(),
            distances,
            has_outbox: Default::default(),
            joined: Default::default(),
            metrics: Metrics::register(&base.registry, "chord")?,
        });
        let ((abroad, stored), mut tasks, reloaded) =
            (mpsc::channel(MAX_ABROAD), JoinSet::new(), shared.clone());
        tasks.spawn(shared.clone().maintain());
        tasks.spawn(shared.clone().send_records());
        tasks.spawn(shared.clone().send_abroad(stored));
        tasks.spawn(async move {
            while config.changed().await.is_ok() {
                reloaded
                    .fleet
                    .store(Fleet::new(&config.borrow(), &reloaded.name, client.clone()).into());
            }
        });
        let (lookup_budget, joined_by) = (shared.budget().into(), Instant::now() + JOIN_WITHIN);
        Ok(Self { shared, id, abroad, lookup_budget, joined_by, _tasks: tasks })
    }

    /// For the peer port.
    pub fn routes(&self) -> Router {
        let answer = async |State(shared): State<Arc<Shared>>, Json(request)| {
            let mut node = shared.node.lock();
            let response = node.answer(request);
            if node.has_outbox() {
                shared.has_outbox.notify_one();
            }
            Json(response)
        };
        Router::new().route(fleet::PATH, post(answer)).with_state(self.shared.clone())
    }

    async fn look_up(&self, key: DigestKey) -> Vec<Holder> {
        let Shared { node, fleet, config, distances, joined, metrics, .. } = &*self.shared;
        if !joined.initialized() {
            let _ = timeout_at(self.joined_by.into(), joined.wait()).await;
        }
        let fleet = fleet.load_full();
        let mut holders = fleet.holders(node.lock().records.holders(&key));
        if holders.is_empty() && !fleet.ring.is_empty() {
            if self.lookup_budget.lock().spend(MESSAGES_PER_LOOKUP, Instant::now()).is_err() {
                metrics.over_budget.inc();
                return holders;
            }
            let round_trip =
                fleet.region.as_ref().map(|region| distances.to(region)).unwrap_or_default();
            let within = lookup_timeout(&config.borrow(), (MESSAGES_PER_LOOKUP + 1) * round_trip);
            let (member, request) =
                (self.shared.member(&fleet), Request::Holders(u128::from_be_bytes(key)));
            match timeout(within, member.ask_owner(self.id, Id::of(key), request)).await {
                Ok(Some(Found { response: Response::Holders(places), .. })) => {
                    holders = fleet.holders(places)
                }
                Ok(_) => {}
                Err(_) => {
                    metrics.timed_out.inc();
                    return holders;
                }
            }
            if !holders.is_empty() {
                self.lookup_budget.lock().earn(LOOKUPS_PER_FIND * MESSAGES_PER_LOOKUP);
            }
        }
        if holders.is_empty() { &metrics.not_found } else { &metrics.found }.inc();
        holders
    }
}

impl Directory for Chord {
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>> {
        Box::pin(self.look_up(key))
    }

    fn announce(&self, Stored { key, relayed, .. }: Stored) {
        let record = Record(u128::from_be_bytes(key), self.id.place());
        self.shared.node.lock().store(Stage::Route(0), record);
        self.shared.has_outbox.notify_one();
        if !relayed && self.abroad.try_send(record).is_err() {
            self.shared.metrics.dropped.inc();
        }
    }
}
