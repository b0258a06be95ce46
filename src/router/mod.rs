//! The router: a name server and a redirect, which steer clients by what it knows of the edges.

mod acme;
pub mod api;
#[cfg(feature = "bench")]
pub mod bench;
pub mod dns;
mod drains;
mod gossip;
pub mod health;
mod metrics;
mod page;
mod plain;
mod redirect;
pub mod snapshot;
mod steering;
mod traffic;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};

use arc_swap::ArcSwap;
use axum::Json;
use axum::routing::post;
use parking_lot::Mutex;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;

use crate::config::{Config, Name, RouterId};
use crate::fleet::Purpose;
use crate::fleet::purge::Keeper;
use crate::node::certificates::{self, Held};
use crate::node::{Base, Command, Control, files, http};
use crate::routing::Controller;
use health::probe::Probes;
use redirect::Redirect;
use snapshot::{Loaded, Snapshot};
use steering::Steering;

/// What a running router's tasks share.
struct Router {
    name: Name,
    base: Base,
    /// All that a client's request reads.
    snapshot: Arc<ArcSwap<Snapshot>>,
    /// What snapshots are made from. No client's request takes this lock.
    steering: Mutex<Steering>,
    keeper: Keeper,
    /// Locked from a merge to the end of its write, so that the file never goes back in time.
    drains_file: Arc<tokio::sync::Mutex<PathBuf>>,
}

/// Serves until `control` says to stop.
pub async fn run(config: Arc<Config>, id: RouterId, mut control: Control) -> anyhow::Result<()> {
    let node = &config[id].node;
    let router = Router::new(Loaded::read(config.clone())?, id)?;
    let Router { base, snapshot, .. } = &*router;
    base.serve_clients(Redirect::new(snapshot.clone(), &base.registry)?)?;
    base.serve_peers(http::routes(peer_routes(&router)))?;
    base.serve_admin(api::for_admin(&router).merge(page::routes()))?;
    let cookie_key = base.identity.key(Purpose::DnsCookies);
    let _dns = dns::Server::start(node, cookie_key, snapshot.clone(), &base.registry)?;

    let mut probes = Probes::default();
    probes.follow(&router, &config);
    let mut tasks = JoinSet::new();
    tasks.spawn(acme::Renewer::new(router.clone())?.run());
    tasks.spawn(router.clone().tick());
    base.set_ready(true);
    let (dns, http, admin) = (node.ports.dns, node.ports.http, node.admin);
    tracing::info!(dns, http, %admin, "router {} serves {}", node.name, config.zone);
    drop(config);

    while control.next().await == Command::Reload {
        let apply = async |config: Arc<Config>| {
            let loaded = spawn_blocking(move || Loaded::read(config)).await??;
            let config = loaded.config.clone();
            let old = router.steering.lock().reload(loaded, Instant::now())?;
            probes.follow(&router, &config);
            // Freeing a large zone takes long enough to delay requests.
            spawn_blocking(move || drop(old));
            Ok(())
        };
        base.reload(apply).await;
    }
    router.leave().await;
    Ok(())
}

impl Router {
    fn new(loaded: Loaded, id: RouterId) -> anyhow::Result<Arc<Self>> {
        let config = loaded.config.clone();
        let name = config[id].name.clone();
        let base = Base::new(config.clone(), &config[id])?;
        let Base { state_dir, client, registry, .. } = &base;
        let drains_file = state_dir.join("drains.json");
        let drains = files::load(&drains_file)?.unwrap_or_default();
        let steering = Steering::new(name.clone(), loaded, drains, registry, Instant::now())?;
        let (configs, unavailable) = (base.config.subscribe(), steering.unavailable());
        let router = Arc::new(Self {
            keeper: Keeper::start(
                &name,
                state_dir,
                configs,
                client.clone(),
                unavailable,
                registry,
            )?,
            snapshot: steering.snapshot(),
            steering: Mutex::new(steering),
            drains_file: Arc::new(drains_file.into()),
            name,
            base,
        });
        metrics::register_fleet(&router)?;
        Ok(router)
    }

    async fn tick(self: Arc<Self>) {
        loop {
            sleep(Controller::TICK).await;
            self.steering.lock().publish(Instant::now());
        }
    }

    /// Waits until no resolver still holds this router's address for the `go` names.
    async fn leave(&self) {
        self.base.set_ready(false);
        self.steering.lock().leave(Instant::now());
        let config = self.snapshot.load().config.clone();
        // If no other router is there to take its clients, staying would only delay a restart.
        if self.tell_routers().await.len() + 1 < config.routers.len() {
            self.base.outlast_answers().await;
        }
        self.base.stop().await;
    }
}

fn peer_routes(router: &Arc<Router>) -> axum::Router {
    let held = router.base.certificates.clone();
    let newer = async move |Json(theirs): Json<Held>| Json(held.newer_than(&theirs));
    api::for_peers(router)
        .merge(router.keeper.routes())
        .merge(gossip::routes(router))
        .route(certificates::PATH, post(newer))
}

fn unix_millis() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
