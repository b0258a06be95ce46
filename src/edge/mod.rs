//! The edge cache.
//!
//! A request enters in `clients`, or from another edge in `peers::server`. What memory cannot answer
//! at once goes to `resolve`, which finds a stored copy or joins a `fill`. What may not be cached
//! goes to `proxy`.

mod access_log;
mod answer;
mod clients;
mod content;
mod directory;
mod failure;
mod fill;
mod hints;
mod metrics;
mod object;
mod origin;
mod outcome;
mod peers;
mod proxy;
mod resolve;
mod routes;
mod settings;
mod store;
mod want;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use tokio::task::spawn_blocking;
use tokio_util::task::AbortOnDropHandle;

use crate::caching::time::Time;
use crate::config::{Config, EdgeId, Name};
use crate::fleet::purge::Follower;
use crate::node::{Base, Command, Control};
use crate::placement::load::Gauge;
use access_log::AccessLog;
use fill::Fills;
use hints::Hints;
use metrics::Metrics;
use object::Cache;
use outcome::CacheStatus;
use peers::Peers;
use settings::Settings;
use store::Store;

/// All that requests share.
struct Edge {
    name: Name,
    settings: ArcSwap<Settings>,
    cache: Cache,
    purges: Arc<Follower>,
    fills: Fills,
    hints: Hints,
    peers: Peers,
    gauge: Gauge,
    metrics: Metrics,
    cache_status: CacheStatus,
    access_log: AccessLog,
    leaving: AtomicBool,
}

/// Runs an edge until it is told to stop.
pub async fn run(config: Arc<Config>, id: EdgeId, mut control: Control) -> anyhow::Result<()> {
    let node = config[id].node.clone();
    let base = Base::new(config.clone(), &node)?;
    let edge = Arc::new(Edge::open(&base, config, id).await?);
    base.serve_peers(peers::Server::new(edge.clone(), routes::peer_port(&edge)))?;
    base.serve_clients(clients::Clients(edge.clone()))?;
    base.serve_admin(axum::Router::new())?;
    let _sweeps = AbortOnDropHandle::new(tokio::spawn(
        edge.cache.clone().sweep_when_due(edge.purges.clone()),
    ));
    base.set_ready(true);
    tracing::info!(http = node.ports.http, admin = %node.admin, "edge {} is serving", edge.name);

    while control.next().await == Command::Reload {
        base.reload(async |config| edge.reload(config).await).await;
    }

    edge.leaving.store(true, Ordering::Relaxed);
    base.set_ready(false);
    base.outlast_answers().await;
    base.stop().await;
    edge.cache.flush().await;
    edge.access_log.flush().await;
    Ok(())
}

impl Edge {
    async fn open(base: &Base, config: Arc<Config>, id: EdgeId) -> anyhow::Result<Self> {
        let Base { registry, state_dir, client, .. } = base;
        let name = config[id].name.clone();
        let metrics = Metrics::new(registry)?;
        let settings = Settings::load(config.clone(), &name, &metrics, None).await?;
        let (folder, sizes, owned) =
            (state_dir.join("cache"), config[id].cache.clone(), registry.clone());
        let store = spawn_blocking(move || Store::open(&folder, &sizes, &owned)).await??;
        let purges =
            Follower::start(&name, state_dir, base.config.subscribe(), client.clone(), registry)?;
        Ok(Self {
            settings: ArcSwap::from_pointee(settings),
            peers: Peers::start(base, &name, store.clone())?,
            cache: Cache::new(store),
            purges: Arc::new(purges),
            fills: Fills::new(metrics.fills.clone()),
            hints: Hints::new(),
            gauge: Gauge::new(Instant::now()),
            cache_status: CacheStatus::new(&name),
            access_log: AccessLog::open(config[id].access_log.as_ref(), registry)?,
            leaving: AtomicBool::new(false),
            metrics,
            name,
        })
    }

    async fn reload(&self, config: Arc<Config>) -> anyhow::Result<()> {
        let old = self.settings.load_full();
        let new = Settings::load(config, &self.name, &self.metrics, Some(&old)).await?;
        self.access_log.reopen(new.own().access_log.as_ref())?;
        if new.own().cache != old.own().cache {
            tracing::warn!("the change to `cache` takes effect only when this node restarts");
        }
        self.settings.store(Arc::new(new));
        Ok(())
    }
}

fn now() -> Time {
    SystemTime::now().into()
}
