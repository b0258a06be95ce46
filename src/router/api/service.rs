//! One service's figures, gathered from the edges when they are asked for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::input::Input;
use super::refusal::Refusal;
use crate::config::Node;
use crate::fleet::figures::{self, Figures, TopUrl};
use crate::router::shared::Router;

pub const PATH: &str = "/api/service";

/// For all edges together.
const WITHIN: Duration = Duration::from_millis(2500);
const EDGES_AT_ONCE: usize = 128;
const TOP_URLS: usize = 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Request {
    name: String,
}

#[derive(Serialize)]
pub(super) struct ServiceStatus {
    name: String,
    domain: String,
    edges: Vec<AtEdge>,
    /// Busiest first.
    top_urls: Vec<TopUrl>,
}

#[derive(Serialize)]
struct AtEdge {
    name: String,
    figures: Option<Figures>,
    /// Why there are none.
    error: Option<String>,
}

pub(super) async fn answer(
    State(router): State<Arc<Router>>,
    Input(request): Input<Request>,
) -> Result<Json<ServiceStatus>, Refusal> {
    let config = router.snapshot.load().config.clone();
    let id = config
        .service_named(&request.name)
        .ok_or_else(|| Refusal::unknown("service", &request.name))?;
    let (name, deadline) = (config[id].name.to_string(), Instant::now() + WITHIN);
    let asks: Vec<_> = config
        .edges
        .iter()
        .filter(|edge| edge.is_waypost())
        .map(|edge| ask(&router, edge, &name, deadline))
        .collect();
    let mut edges: Vec<_> = stream::iter(asks).buffer_unordered(EDGES_AT_ONCE).collect().await;
    edges.sort_by(|a, b| a.name.cmp(&b.name));

    let mut rates = HashMap::<String, f64>::new();
    for url in
        edges.iter_mut().flat_map(|edge| &mut edge.figures).flat_map(|it| it.top_urls.drain(..))
    {
        *rates.entry(url.path).or_default() += url.requests_per_second;
    }
    let mut top_urls: Vec<_> = rates
        .into_iter()
        .map(|(path, requests_per_second)| TopUrl { path, requests_per_second })
        .collect();
    top_urls.sort_by(|a, b| {
        b.requests_per_second.total_cmp(&a.requests_per_second).then_with(|| a.path.cmp(&b.path))
    });
    top_urls.truncate(TOP_URLS);
    Ok(Json(ServiceStatus {
        domain: config.domain_of(&config[id]).to_string(),
        name,
        edges,
        top_urls,
    }))
}

async fn ask(router: &Router, edge: &Node, service: &str, deadline: Instant) -> AtEdge {
    let answer = router
        .base
        .client
        .call(edge.peer_address(), figures::PATH, &service, deadline - Instant::now())
        .await;
    AtEdge {
        name: edge.name.to_string(),
        error: answer.as_ref().err().map(ToString::to_string),
        figures: answer.ok(),
    }
}
