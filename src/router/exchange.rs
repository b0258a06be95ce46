//! An exchange of gossip between two routers. It goes both ways, and doubles as a probe.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use futures_util::TryFutureExt;
use futures_util::future::join_all;

use super::deadline::{Exchange, NEVER_REACHED};
use super::drains::Drains;
use super::gossip::Gossip;
use super::health::Finding;
use super::shared::Router;
use crate::config::Node;
use crate::node::files;

const PATH: &str = "/v1/gossip";
const MAX_BYTES: usize = 16 << 20;

pub(super) fn routes(router: &Arc<Router>) -> axum::Router {
    let answer = async |State(router): State<Arc<Router>>, Json(mut theirs): Json<Gossip>| {
        let missed = std::mem::take(&mut theirs.missed);
        router.hear(theirs).await;
        Json(router.steering.lock().answer(&missed, Instant::now()))
    };
    axum::Router::new()
        .route(PATH, post(answer))
        .layer(DefaultBodyLimit::max(MAX_BYTES))
        .with_state(router.clone())
}

impl Router {
    pub(super) async fn gossip_with(&self, other: &Node) -> anyhow::Result<Finding> {
        let (address, ours) = (other.peer_address(), self.steering.lock().question());
        let asked = Instant::now();
        let call = self.base.client.call::<Gossip>(address, PATH, &ours, NEVER_REACHED);
        let theirs = self.in_time(other, Exchange::Long, call.err_into()).await;
        let mut theirs = theirs.with_context(|| format!("peer port {address}"))?;
        ensure!(
            *theirs.name == *other.name,
            "{address} answers as {:?}; give every node the same config",
            theirs.name
        );
        let finding = if theirs.leaving { Finding::Leaving } else { Finding::Serving };
        let sightings = std::mem::take(&mut theirs.sightings);
        self.steering.lock().take_sightings(&other.name, sightings, asked);
        self.hear(theirs).await;
        Ok(finding)
    }

    /// Does not wait for the next probes. Returns the names of those that it could not reach.
    pub(super) async fn tell_routers(&self) -> Vec<String> {
        let config = self.snapshot.load().config.clone();
        let others = config.routers.iter().filter(|other| other.name != self.name);
        let tell = async |other: &Node| {
            let told =
                self.gossip_with(other).await.is_ok() || self.gossip_with(other).await.is_ok();
            (!told).then(|| other.name.to_string())
        };
        join_all(others.map(|other| tell(other))).await.into_iter().flatten().collect()
    }

    /// They take effect even if they cannot be stored.
    pub(super) async fn merge_drains(&self, news: &Drains) -> anyhow::Result<()> {
        let file = self.drains_file.clone().lock_owned().await;
        let Some(merged) = self.steering.lock().merge_drains(news, Instant::now()) else {
            return Ok(());
        };
        tokio::task::spawn_blocking(move || files::save(&file, &merged)).await?
    }

    async fn hear(&self, mut theirs: Gossip) {
        let drains = std::mem::take(&mut theirs.drains);
        self.steering.lock().hear(theirs, Instant::now());
        if let Err(error) = self.merge_drains(&drains).await {
            tracing::error!("a drain is in force, but may not survive a restart: {error:#}");
        }
    }
}
