//! Takes a node out of service, and puts it back.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::input::Input;
use super::refusal::Refusal;
use crate::router::clock::unix_millis;
use crate::router::shared::Router;

pub const DRAIN_PATH: &str = "/api/drain";
pub const UNDRAIN_PATH: &str = "/api/undrain";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub name: String,
}

#[derive(Serialize, Deserialize)]
pub struct Drained {
    pub name: String,
    pub drained: bool,
    pub routers_behind: Vec<String>,
    /// So clients get no edge at all.
    #[serde(default)]
    pub all_edges_drained: bool,
}

pub(super) async fn drain(
    State(router): State<Arc<Router>>,
    Input(request): Input<Request>,
) -> Result<Json<Drained>, Refusal> {
    order(&router, &request.name, true).await
}

pub(super) async fn undrain(
    State(router): State<Arc<Router>>,
    Input(request): Input<Request>,
) -> Result<Json<Drained>, Refusal> {
    order(&router, &request.name, false).await
}

async fn order(router: &Router, name: &str, drained: bool) -> Result<Json<Drained>, Refusal> {
    let config = router.snapshot.load().config.clone();
    let edge = config.edge_named(name).map(|id| &config[id].name);
    let node = edge.or(config.router_named(name).map(|id| &config[id].name));
    // A node that has left the config may still have a drain to its name.
    let former = (!drained && router.steering.lock().drains().has(name)).then(|| name.to_owned());
    let name = node
        .map(ToString::to_string)
        .or(former)
        .ok_or_else(|| Refusal::unknown("edge or router", name))?;
    let order = router.steering.lock().drains().order(&name, drained, unix_millis());
    let stored = router.merge_drains(&order).await;
    let routers_behind = router.tell_routers().await;
    stored.map_err(|error| {
        Refusal::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            error.context("it is in force, but may not survive a restart"),
        )
    })?;
    let steering = router.steering.lock();
    let all_edges_drained = !config.edges.is_empty()
        && config.edges.iter().all(|edge| steering.drains().has(&edge.name));
    Ok(Json(Drained { name, drained, routers_behind, all_edges_drained }))
}
