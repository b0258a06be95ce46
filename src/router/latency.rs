//! Collects the edges' measurements of clients, and keeps what follows from them over a restart.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::shared::Router;
use super::snapshot::Loaded;
use crate::config::{Edge, Name};
use crate::fleet::latency::{self, Batch};
use crate::node::files;
use crate::node::metrics::register;
use crate::routing::latency::Learner;

const FILE: &str = "latency.json";
const ROUND_EVERY: Duration = Duration::from_secs(1);
const ANSWER_WITHIN: Duration = Duration::from_secs(3);
const EDGES_AT_ONCE: usize = 64;
/// The file is rewritten after a move, but rests for this many times as long as that took.
const REST_PER_SAVE: u32 = 200;

pub struct Latency {
    router: Arc<Router>,
    state: Mutex<State>,
    /// The count of moves that the file has. Locked during a write.
    saved: Mutex<u64>,
    networks: IntGauge,
    moves: IntCounter,
}

struct State {
    learner: Learner,
    /// The config whose regions the learner's ids mean.
    loaded: Arc<Loaded>,
}

impl Latency {
    pub fn open(router: &Arc<Router>) -> anyhow::Result<Arc<Self>> {
        let stored = files::load(&path(router)).unwrap_or_else(|error| {
            tracing::warn!("{error:#}; clients are measured afresh");
            None
        });
        let loaded = router.snapshot.load().loaded.clone();
        let learner = Learner::new(&loaded.config, stored.unwrap_or_default(), Instant::now());
        loaded.locator.set_placements(learner.placements());
        let registry = &router.base.registry;
        let networks =
            IntGauge::new("waypost_latency_networks", "Client networks that edges have measured.")?;
        let moves = IntCounter::new(
            "waypost_latency_moves_total",
            "Client networks moved to a nearer region.",
        )?;
        Ok(Arc::new(Self {
            router: router.clone(),
            state: Mutex::new(State { learner, loaded }),
            saved: Mutex::new(0),
            networks: register(registry, networks)?,
            moves: register(registry, moves)?,
        }))
    }

    /// Gives a config that is about to come into force what has been learnt.
    pub fn hand_to(&self, loaded: &Arc<Loaded>) {
        let state = &mut *self.state.lock();
        state.learner.reload(&loaded.config, Instant::now());
        loaded.locator.set_placements(state.learner.placements());
        state.loaded = loaded.clone();
    }

    pub async fn collect(self: Arc<Self>) {
        let (mut cursors, mut next_save) = (HashMap::<Name, u64>::new(), Instant::now());
        let unavailable = self.router.steering.lock().unavailable();
        loop {
            sleep(ROUND_EVERY).await;
            let config = self.router.snapshot.load().config.clone();
            if !config.routing.latency {
                continue;
            }
            let is_asked =
                |edge: &&Edge| edge.is_waypost() && !unavailable.borrow().contains(&*edge.name);
            let ask =
                |edge: &Edge| self.clone().ask(edge.clone(), cursors.get(&edge.name).copied());
            let asks: Vec<_> = config.edges.iter().filter(is_asked).map(ask).collect();
            let batches: Vec<_> =
                stream::iter(asks).buffer_unordered(EDGES_AT_ONCE).collect().await;
            let batches: Vec<_> = batches.into_iter().flatten().collect();
            cursors.extend(batches.iter().map(|(edge, batch)| (edge.clone(), batch.next)));
            let this = self.clone();
            let work = spawn_blocking(move || {
                this.learn(batches);
                let started = Instant::now();
                if started < next_save {
                    return next_save;
                }
                this.save();
                started + started.elapsed() * REST_PER_SAVE
            });
            next_save = work.await.unwrap_or(next_save);
        }
    }

    /// Writes the file, if a network has moved since the last time. It blocks.
    pub fn save(&self) {
        let mut saved = self.saved.lock();
        let state = self.state.lock();
        if state.learner.moves == *saved {
            return;
        }
        let (moves, moved): (_, Vec<_>) = (state.learner.moves, state.learner.moved().collect());
        drop(state);
        match files::save(&path(&self.router), &moved) {
            Ok(()) => *saved = moves,
            Err(error) => tracing::warn!("{error:#}; a restart will measure clients afresh"),
        }
    }

    async fn ask(self: Arc<Self>, edge: Edge, next: Option<u64>) -> Option<(Name, Batch)> {
        let (client, next) = (&self.router.base.client, next.unwrap_or(0));
        let batch = client.call(edge.peer_address(), latency::PATH, &next, ANSWER_WITHIN).await;
        Some((edge.name.clone(), batch.ok()?))
    }

    fn learn(&self, batches: Vec<(Name, Batch)>) {
        let State { learner, loaded } = &mut *self.state.lock();
        let (changes, moves, now) = (learner.changes, learner.moves, Instant::now());
        for (edge, batch) in batches.into_iter().filter(|(_, batch)| !batch.samples.is_empty()) {
            let Some(edge) = loaded.config.edge_named(&edge) else { continue };
            for sample in batch.samples {
                if let Some(region) = loaded.locator.unmeasured(sample.network.address(sample.host))
                {
                    learner.learn(loaded.config[edge].region, sample, region, now);
                }
            }
        }
        if learner.changes != changes {
            loaded.locator.set_placements(learner.placements());
        }
        self.networks.set(learner.placements().len() as i64);
        self.moves.inc_by(learner.moves - moves);
    }
}

fn path(router: &Router) -> PathBuf {
    router.base.state_dir.join(FILE)
}
