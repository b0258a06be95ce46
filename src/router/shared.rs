//! What a running router's tasks share.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::deadline::Exchange;
use super::snapshot::{Loaded, Snapshot};
use super::steering::Steering;
use crate::config::{Name, Node, RouterId};
use crate::fleet::purge::Keeper;
use crate::node::configs::Start;
use crate::node::{Base, files};

pub struct Router {
    pub name: Name,
    pub base: Base,
    /// All that a client's request reads.
    pub snapshot: Arc<ArcSwap<Snapshot>>,
    /// What snapshots are made from. No client's request takes this lock.
    pub steering: Mutex<Steering>,
    pub keeper: Keeper,
    /// The pools in the archive are as the API server has them now.
    pub has_live_pools: AtomicBool,
    /// Locked from a merge to the end of its write, so that the file never goes back in time.
    pub drains_file: Arc<tokio::sync::Mutex<PathBuf>>,
}

impl Router {
    pub fn new(start: Start, loaded: Loaded, id: RouterId) -> anyhow::Result<Arc<Self>> {
        let config = loaded.config.clone();
        let name = config[id].name.clone();
        let base = Base::new(start, config.clone(), &config[id])?;
        let Base { state_dir, client, registry, .. } = &base;
        let drains_file = state_dir.join("drains.json");
        let drains = files::load(&drains_file)?.unwrap_or_default();
        let steering = Steering::new(name.clone(), loaded, drains, registry, Instant::now())?;
        let (configs, unavailable) = (base.config.subscribe(), steering.unavailable());
        Ok(Arc::new(Self {
            keeper: Keeper::start(
                &name,
                state_dir,
                configs,
                client.clone(),
                unavailable,
                registry,
            )?,
            snapshot: steering.snapshot(),
            has_live_pools: false.into(),
            steering: Mutex::new(steering),
            drains_file: Arc::new(drains_file.into()),
            name,
            base,
        }))
    }

    /// Fails if `talk` takes longer than an exchange should at the node's distance.
    pub async fn in_time<T>(
        &self,
        node: &Node,
        exchange: Exchange,
        talk: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        exchange.bound(|| self.steering.lock().round_trip(&node.name), talk).await
    }
}
