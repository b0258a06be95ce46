//! The fleet's state, and its recent traffic.

use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;

use super::input::Input;
use crate::router::shared::Router;
use crate::router::status::Status;
use crate::router::traffic::Sample;

pub const PATH: &str = "/api/status";

pub(super) async fn answer(State(router): State<Arc<Router>>) -> Json<Status> {
    Json(router.steering.lock().status(Instant::now()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TrafficRequest {
    /// How many of the newest samples. Without it, all.
    last: Option<usize>,
}

pub(super) async fn traffic(
    State(router): State<Arc<Router>>,
    Input(request): Input<TrafficRequest>,
) -> Json<Vec<Sample>> {
    Json(router.steering.lock().traffic(request.last.unwrap_or(usize::MAX)))
}
