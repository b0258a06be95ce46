//! The edge cache. Each folder uses only those above it:
//!
//! | Folder | Holds |
//! |---|---|
//! | `store`, `access_log` | bytes by key, in memory and on disk; the log's queue and file |
//! | `object` | responses, variants and slices, laid out in the store |
//! | `distances`, `shares` | the round trips to regions; bounds that services share |
//! | `directory`, `siblings` | who else holds a key: edges, and caches of other makes |
//! | `upstream` | the origin and other edges, behind one interface |
//! | `fill` | one transfer shared by many |
//! | `compress` | the compressed forms of bodies |
//! | `pipeline` | the stages of a request |
//! | `serve` | the ways in |
//!
//! This file builds them, and hands each what it uses.

mod access_log;
mod clock;
mod compress;
mod directory;
mod distances;
mod fill;
mod object;
mod pipeline;
mod serve;
mod shares;
mod siblings;
mod store;
mod upstream;

use std::sync::Arc;

use anyhow::Context;
use tokio::task::{JoinSet, spawn_blocking};

use crate::config::Config;
use crate::fleet::purge::Follower;
use crate::node::configs::Start;
use crate::node::{Base, Command, Control};
use crate::sys;
use access_log::AccessLog;
use compress::Compressor;
use directory::Directories;
use distances::Distances;
use fill::Fills;
use object::{Cache, MIN_PROMOTED_BYTES};
use pipeline::{Copies, ErrorPages, Observer, Pipeline, Retriever};
use serve::{Clients, Peers, Proxy, Reporter, RoundTrips};
use siblings::Siblings;
use store::Store;
use upstream::{Bucket, Upstreams};

/// Each takes 2 MiB of address space.
const MAX_PAGED_BODIES: u64 = 1 << 20;

/// Reads the files that only edges use.
pub fn check_files(config: &Config) -> anyhow::Result<()> {
    for service in &config.services {
        ErrorPages::load(service)?;
        service.s3.as_ref().map(Bucket::load).transpose()?;
    }
    Ok(())
}

/// Runs an edge until it is told to stop.
pub async fn run(start: Start, mut control: Control) -> anyhow::Result<Command> {
    let config = Arc::new(start.config());
    let id = config
        .edge_named(&start.name)
        .with_context(|| format!("its config has no edge named `{}`", start.name))?;
    let own = &config[id];
    let base = Base::new(start, config.clone(), &own.node)?;
    let (Base { registry, state_dir, client, .. }, name) = (&base, &own.name);

    let (folder, sizes, metrics) = (state_dir.join("cache"), own.cache.clone(), registry.clone());
    let store = spawn_blocking(move || Store::open(&folder, &sizes, &metrics)).await??;
    let cache = Cache::new(store.clone());
    let slots = (own.cache.memory / MIN_PROMOTED_BYTES as u64).min(MAX_PAGED_BODIES);
    if let Err(error) = sys::map_pages(slots as usize) {
        tracing::info!(
            "large bodies will be copied to sockets, since no memory file can be mapped: {error}"
        );
    }
    let purges =
        Follower::start(name, state_dir, base.config.subscribe(), client.clone(), registry)?;
    let purges = Arc::new(purges);
    let distances = Distances::default();
    let directories = Directories::start(&base, name, distances.clone(), move || {
        let store = store.clone();
        async move { store.digest_keys().await }
    })?;
    let (routes, publisher) = (directories.routes(), directories.publisher.clone());
    let (siblings, asked) = Siblings::start(&base, own)?;
    let ports = siblings.ports.clone();
    let metrics = upstream::Metrics::new(registry)?;
    let upstreams =
        Upstreams::start(&base, name, distances.clone(), directories, siblings, metrics.clone());
    let fills = Fills::new(cache.clone(), purges.clone(), upstreams, registry)?;
    let access_log = AccessLog::open(own.access_log.as_ref(), registry)?;
    let observer = Arc::new(Observer::new(name, access_log, registry)?);
    let copies = Copies { cache: cache.clone(), purges: purges.clone() };
    let compressor = Compressor::new(cache.clone(), registry)?;
    let pipeline = Pipeline::new(
        id,
        Retriever::new(copies, fills),
        observer.clone(),
        compressor,
        metrics,
        &base,
    );
    let pipeline = Arc::new(pipeline.await?);

    let reporter =
        Reporter::new(name, pipeline.clone(), observer.clone(), distances, base.stamp.subscribe());
    let round_trips = RoundTrips::new();
    let routes = routes
        .merge(reporter.routes())
        .merge(round_trips.routes())
        .merge(serve::service_routes(&pipeline, registry)?)
        .merge(serve::prefetch_routes(name, pipeline.clone()));
    base.serve_peers(Peers::new(pipeline.clone(), purges.clone(), routes, registry)?)?;
    let mut tasks = JoinSet::new();
    if config.has_icp() || config.has_htcp() {
        tasks.spawn(serve::siblings::answer(asked, pipeline.clone(), purges.clone()));
        tasks.spawn(serve::siblings::pass_on(
            name.to_string(),
            ports,
            pipeline.clone(),
            purges.clone(),
        ));
    }
    if config.forward_proxy.is_some() {
        base.serve_proxy(Proxy {
            pipeline: pipeline.clone(),
            observer: observer.clone(),
            publisher,
        })?;
    }
    base.serve_clients(Clients { pipeline: pipeline.clone(), round_trips }, config.has_http3())?;
    base.serve_admin(axum::Router::new())?;
    tasks.spawn(cache.clone().sweep_when_due(purges));
    base.set_ready(true);
    tracing::info!(http = own.ports.http, admin = %own.admin, "edge {name} is serving");

    let apply = async |new: Arc<Config>| {
        let id = new.edge_named(name).with_context(|| format!("`{name}` is not an edge"))?;
        pipeline.reload(new, id).await
    };
    let end = base.follow(&mut control, apply).await;
    if end == Command::Upgrade {
        base.hand_over().await;
    } else {
        reporter.leave();
        base.set_ready(false);
        base.outlast_answers().await;
        base.stop().await;
    }
    cache.flush().await;
    observer.access_log.flush().await;
    Ok(end)
}
