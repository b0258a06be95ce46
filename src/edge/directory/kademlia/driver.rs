//! The task that owns the swarm: it keeps connections open, sends batches and runs lookups.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use libp2p::kad::{self, GetRecordOk, QueryId, QueryResult, Quorum, RecordKey};
use libp2p::swarm::SwarmEvent;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{PeerId, Swarm};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, sleep_until};

use super::members::Members;
use super::network::{Network, NetworkEvent, multiaddr};
use super::shared::Shared;
use super::wire::{Store, announcement, holders_in};
use crate::config::RegionId;
use crate::edge::directory::budget::Budget;
use crate::edge::directory::records::Place;
use crate::edge::directory::roles::Role;
use crate::edge::directory::{DigestKey, Holder};
use crate::fleet::Identity;

/// The most lookups in flight, and the most that wait to start.
pub const MAX_LOOKUPS: usize = 512;
const TICK: Duration = Duration::from_millis(250);
const REDIAL_EVERY: Duration = Duration::from_secs(2);

pub struct Lookup {
    pub key: DigestKey,
    /// Dropped when there is no holder.
    pub reply: oneshot::Sender<Vec<Holder>>,
}

pub struct Driver {
    swarm: Swarm<Network>,
    shared: Arc<Shared>,
    announcement_budget: Budget,
    lookups: HashMap<QueryId, Lookup>,
    batches: HashMap<QueryId, Batch>,
    /// The keepers whose first dial has not ended.
    untried: HashSet<PeerId>,
    /// The regions in which it has contacts.
    neighbours: Vec<RegionId>,
}

struct Batch {
    keeper: PeerId,
    keys: u64,
}

impl Driver {
    pub fn new(swarm: Swarm<Network>, shared: Arc<Shared>, announcement_budget: Budget) -> Self {
        let (lookups, batches, untried, neighbours) = Default::default();
        Self { swarm, shared, announcement_budget, lookups, batches, untried, neighbours }
    }

    pub async fn run(
        mut self,
        name: String,
        identity: Identity,
        mut asked: mpsc::Receiver<Lookup>,
    ) {
        let shared = self.shared.clone();
        let mut config = shared.config.clone();
        config.mark_changed();
        let (mut tick, mut redial) = (interval(TICK), interval(REDIAL_EVERY));
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        redial.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let paused_until = self.send_batches().err();
            let pause = sleep_until(paused_until.unwrap_or_else(Instant::now).into());
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle(event),
                Some(lookup) = asked.recv(), if self.lookups.len() < MAX_LOOKUPS => self.start(lookup),
                () = shared.announced.notified(), if paused_until.is_none() => {}
                () = pause, if paused_until.is_some() => {}
                _ = tick.tick() => self.expire(),
                _ = redial.tick() => self.follow_config(&name, &identity, false),
                Ok(()) = config.changed() => {
                    let config = config.borrow_and_update().clone();
                    let budget = || Budget::new(config.directory.kademlia_budget, Instant::now());
                    (self.announcement_budget, *shared.lookup_budget.lock()) = (budget(), budget());
                    self.follow_config(&name, &identity, true);
                }
            }
        }
    }

    /// Fails with the time at which the budget allows the next.
    fn send_batches(&mut self) -> Result<(), Instant> {
        let shared = self.shared.clone();
        while shared.outbox.lock().is_due() {
            self.announcement_budget.spend(1, Instant::now())?;
            let Some(message) = shared.outbox.lock().take() else { continue };
            let Some(keeper) = shared.members.load().get(message.to).map(|m| m.peer) else {
                continue;
            };
            let batch = Batch { keeper, keys: message.entries.len() as u64 };
            let record = announcement(message, *self.swarm.local_peer_id());
            let id = self.kad().put_record_to(record, [keeper].into_iter(), Quorum::One);
            self.batches.insert(id, batch);
            shared.metrics.messages.inc();
        }
        Ok(())
    }

    fn start(&mut self, lookup: Lookup) {
        if !lookup.reply.is_closed() {
            let id = self.kad().get_record(RecordKey::new(&lookup.key));
            self.lookups.insert(id, lookup);
        }
    }

    fn handle(&mut self, event: SwarmEvent<NetworkEvent>) {
        match event {
            SwarmEvent::Behaviour(NetworkEvent::Kad(kad::Event::OutboundQueryProgressed {
                id,
                result,
                ..
            })) => self.progress(id, result),
            SwarmEvent::ConnectionEstablished { peer_id, .. }
            | SwarmEvent::ConnectionClosed { peer_id, .. } => self.review(peer_id),
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), error, .. } => {
                tracing::debug!("cannot reach an edge's Kademlia port: {error}");
                self.review(peer);
            }
            _ => {}
        }
    }

    fn progress(&mut self, id: QueryId, result: QueryResult) {
        match result {
            QueryResult::GetRecord(Ok(GetRecordOk::FoundRecord(found))) => {
                let holders = self.shared.members.load().holders(holders_in(&found.record));
                if !holders.is_empty()
                    && let Some(lookup) = self.finish(id)
                {
                    let _ = lookup.reply.send(holders);
                }
            }
            QueryResult::GetRecord(_) => drop(self.lookups.remove(&id)),
            QueryResult::PutRecord(result) => {
                let Some(Batch { keeper, keys }) = self.batches.remove(&id) else { return };
                self.shared.outbox.lock().delivered(Place::of_peer(keeper));
                if result.is_ok() {
                    self.shared.metrics.delivered.inc_by(keys);
                } else {
                    // Frozen or cut off. It counts as a keeper again after a new handshake.
                    self.shared.metrics.dropped.inc_by(keys);
                    let _ = self.swarm.disconnect_peer_id(keeper);
                }
            }
            _ => {}
        }
    }

    fn finish(&mut self, id: QueryId) -> Option<Lookup> {
        if let Some(mut query) = self.kad().query_mut(&id) {
            query.finish();
        }
        self.lookups.remove(&id)
    }

    fn expire(&mut self) {
        let late = self.lookups.iter().filter(|(_, lookup)| lookup.reply.is_closed());
        for id in late.map(|(id, _)| *id).collect::<Vec<_>>() {
            if let Some(lookup) = self.finish(id) {
                self.shared.outbox.lock().probe(lookup.key);
            }
        }
        let life = self.shared.config.borrow().directory.record_life;
        let mut records = self.shared.records.lock();
        records.expire(life, Instant::now());
        self.shared.metrics.records.set(records.len() as i64);
    }

    /// The neighbours also change as regions are measured.
    fn follow_config(&mut self, name: &str, identity: &Identity, has_changed: bool) {
        let config = self.shared.config.borrow().clone();
        let neighbours =
            config.edge_named(name).map(|own| self.shared.distances.neighbours(&config, own));
        let neighbours = neighbours.unwrap_or_default();
        if has_changed || neighbours != self.neighbours {
            self.set_members(Members::new(&config, name, identity, &neighbours));
            self.neighbours = neighbours;
        }
        self.dial_members();
    }

    fn set_members(&mut self, members: Members) {
        let members = Arc::new(members);
        let former = self.shared.members.swap(members.clone());
        for member in former.connected().chain(members.connected()) {
            // Its address may have changed.
            self.kad().remove_peer(&member.peer);
            self.review(member.peer);
            if members.get(Place::of_peer(member.peer)).is_none_or(|it| it.role.is_none()) {
                let _ = self.swarm.disconnect_peer_id(member.peer);
            }
        }
        let keepers = members.connected().filter(|member| member.role == Some(Role::Keeper));
        let peers = keepers.map(|member| member.peer);
        self.untried = peers.filter(|peer| !self.swarm.is_connected(peer)).collect();
        if self.untried.is_empty() {
            let _ = self.shared.joined.set(());
        }
    }

    fn dial_members(&mut self) {
        for member in self.shared.members.load().connected() {
            let dial = DialOpts::peer_id(member.peer).addresses(vec![multiaddr(member.address)]);
            // Refused if it is connected or being dialled.
            let _ = self.swarm.dial(dial.build());
        }
    }

    /// The routing table and the keepers are both exactly the region's edges that are connected,
    /// so a lookup ends at the edges that an announcement went to.
    fn review(&mut self, peer: PeerId) {
        let (place, shared) = (Place::of_peer(peer), self.shared.clone());
        let member = shared.members.load().get(place).and_then(|it| Some((it.address, it.role?)));
        let member = member.filter(|_| self.swarm.is_connected(&peer));
        match member {
            Some((address, Role::Keeper)) => _ = self.kad().add_address(&peer, multiaddr(address)),
            _ => drop(self.kad().remove_peer(&peer)),
        }
        let mut outbox = shared.outbox.lock();
        match member {
            Some((_, role)) => outbox.add(place, role),
            None => outbox.remove(place),
        }
        shared.metrics.peers.set(outbox.len() as i64);
        if self.untried.remove(&peer) && self.untried.is_empty() {
            let _ = shared.joined.set(());
        }
    }

    fn kad(&mut self) -> &mut kad::Behaviour<Store> {
        &mut self.swarm.behaviour_mut().kad
    }
}
