//! The router: a name server and a redirect, which steer clients by what it knows of the edges.

mod acme;
mod addresses;
pub mod api;
#[cfg(feature = "bench")]
pub mod bench;
mod clock;
mod deadline;
mod decisions;
pub mod dns;
mod drains;
mod exchange;
mod gossip;
pub mod health;
mod invitations;
mod latency;
mod member;
mod metrics;
mod pac;
mod page;
mod pathways;
mod plain;
mod pools;
mod probe;
mod redirect;
mod rollout;
mod shared;
pub mod snapshot;
pub mod status;
mod steering;
mod traffic;
mod witnesses;

use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use axum::Json;
use axum::routing::post;
use parking_lot::Mutex;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;

use self::invitations::{Invitations, Joinable};
use crate::config::Config;
use crate::fleet::Purpose;
use crate::node::certificates::{self, Held};
use crate::node::configs::Start;
use crate::node::{Command, Control, http};
use crate::routing::Controller;
use latency::Latency;
use probe::Probes;
use redirect::Redirect;
use shared::Router;
use snapshot::Loaded;

/// Serves until `control` says to stop.
pub async fn run(start: Start, mut control: Control) -> anyhow::Result<Command> {
    let config = Arc::new(start.config());
    let id = config
        .router_named(&start.name)
        .with_context(|| format!("its config has no router named `{}`", start.name))?;
    pools::refuse_if_unbuilt(&config)?;
    let node = &config[id].node;
    let router = Router::new(start, Loaded::read(config.clone())?, id)?;
    metrics::register_fleet(&router)?;
    let latency = Latency::open(&router)?;
    let Router { base, snapshot, .. } = &*router;
    let invitations = Invitations::open(&router)?;
    let names = dns::Shared::new(
        node,
        base.identity.key(Purpose::DnsCookies),
        snapshot.clone(),
        &base.registry,
    )?;
    base.serve_clients(
        dns::WithDns(
            Joinable(
                Redirect::new(snapshot.clone(), node.ports.https, &base.registry)?,
                invitations.clone(),
            ),
            names.clone(),
        ),
        false,
    )?;
    base.serve_peers(http::routes(peer_routes(&router).merge(invitations.routes())))?;
    base.serve_admin(api::for_admin(&router).merge(page::routes()))?;

    let _dns = dns::Server::start(node, names, &*base.certificates.server_tls()?)?;

    let probes = Mutex::new(Probes::default());
    probes.lock().follow(&router, &config);
    let mut tasks = JoinSet::new();
    tasks.spawn(acme::Renewer::new(router.clone())?.run());
    tasks.spawn(pools::follow(router.clone()));
    tasks.spawn(tick(router.clone()));
    tasks.spawn(latency.clone().collect());
    base.set_ready(true);
    let (dns, http, admin) = (node.ports.dns, node.ports.http, node.admin);
    tracing::info!(dns, http, %admin, "router {} serves {}", node.name, config.zone);
    drop(config);

    let apply = async |config: Arc<Config>| {
        pools::refuse_if_unbuilt(&config)?;
        let loaded = Arc::new(spawn_blocking(move || Loaded::read(config)).await??);
        latency.hand_to(&loaded);
        let config = loaded.config.clone();
        let old = router.steering.lock().reload(loaded, Instant::now());
        let old = old.inspect_err(|_| latency.hand_to(&snapshot.load().loaded))?;
        probes.lock().follow(&router, &config);
        // Freeing a large zone takes long enough to delay requests.
        spawn_blocking(move || drop(old));
        Ok(())
    };
    let end = base.follow(&mut control, apply).await;
    if end == Command::Upgrade {
        base.hand_over().await
    } else {
        leave(&router).await
    }
    spawn_blocking(move || latency.save()).await?;
    Ok(end)
}

async fn tick(router: Arc<Router>) {
    loop {
        sleep(Controller::TICK).await;
        let (stamp, clash) = (router.base.stamp.borrow().clone(), router.base.archive.clash());
        let mut steering = router.steering.lock();
        steering.set_own(stamp, clash);
        steering.publish(Instant::now());
    }
}

/// Waits until no resolver still holds this router's address for the `go` names.
async fn leave(router: &Router) {
    router.base.set_ready(false);
    router.steering.lock().leave(Instant::now());
    let config = router.snapshot.load().config.clone();
    // If no other router is there to take its clients, staying would only delay a restart.
    if router.tell_routers().await.len() + 1 < config.routers.len() {
        router.base.outlast_answers().await;
    }
    router.base.stop().await;
}

fn peer_routes(router: &Arc<Router>) -> axum::Router {
    let held = router.base.certificates.clone();
    let newer = async move |Json(theirs): Json<Held>| Json(held.newer_than(&theirs));
    api::for_peers(router)
        .merge(router.keeper.routes())
        .merge(exchange::routes(router))
        .merge(rollout::routes(router))
        .route(certificates::PATH, post(newer))
}
