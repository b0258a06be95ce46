//! `shard` and `sign`, for programs that do not have the config.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};

use super::input::Input;
use super::refusal::Refusal;
use crate::config::{SHARDS, parse_duration};
use crate::router::clock::unix_millis;
use crate::router::shared::Router;
use crate::routing::url::Url;

#[derive(Serialize)]
pub struct Rewritten {
    url: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shard {
    url: String,
    shards: Option<u16>,
}

pub async fn shard(
    State(router): State<Arc<Router>>,
    Input(request): Input<Shard>,
) -> Result<Json<Rewritten>, Refusal> {
    let shards =
        NonZeroU16::new(request.shards.unwrap_or(SHARDS)).filter(|shards| shards.get() <= SHARDS);
    let shards =
        shards.ok_or_else(|| Refusal::bad(format!("`shards` must be from 1 to {SHARDS}")))?;
    let snapshot = router.snapshot.load();
    let url = request.url.parse::<Url>()?.sharded(&snapshot.config, &snapshot.services, shards)?;
    Ok(Json(Rewritten { url: url.to_string() }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sign {
    url: String,
    expires: Option<String>,
    prefix: Option<String>,
}

pub async fn sign(
    State(router): State<Arc<Router>>,
    Input(request): Input<Sign>,
) -> Result<Json<Rewritten>, Refusal> {
    let life = parse_duration(request.expires.as_deref().unwrap_or("1h"));
    let life = life
        .ok_or_else(|| Refusal::bad("write `expires` like \"30s\", \"10m\", \"1h\" or \"7d\""))?;
    let expiry = (Duration::from_millis(unix_millis()) + life).as_secs();
    let url = request.url.parse::<Url>()?.signed(
        &router.snapshot.load().services,
        request.prefix.as_deref(),
        expiry,
    );
    let url = url.map_err(|error| Refusal::bad(error.context("cannot sign the URL")))?;
    Ok(Json(Rewritten { url: url.to_string() }))
}
