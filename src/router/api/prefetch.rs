//! Has the edge that a URL belongs on, in each region, fetch it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::State;
use http_body_util::BodyExt;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::input::Input;
use super::refusal::Refusal;
use crate::config::{Edge, RegionId};
use crate::fleet::prefetch::{self, Prefetch, Prefetched};
use crate::router::plain;
use crate::router::shared::Router;
use crate::router::snapshot::Snapshot;
use crate::routing::target::Target;
use crate::routing::url::Url;
use crate::routing::{Channel, Query, Verdict};

pub const PATH: &str = "/api/prefetch";
/// For one URL, in all its regions.
pub const TIMEOUT: Duration = Duration::from_secs(6 * 3600);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub url: String,
    /// Empty means every region that has an edge.
    #[serde(default)]
    pub regions: Vec<String>,
    /// Picks the variant, where the origin compresses.
    pub accept_encoding: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Warmed {
    pub region: String,
    pub edge: Option<String>,
    pub bytes: u64,
    pub error: Option<String>,
}

pub(super) async fn answer(
    State(router): State<Arc<Router>>,
    Input(request): Input<Request>,
) -> Result<Json<Vec<Warmed>>, Refusal> {
    let snapshot = router.snapshot.load_full();
    let config = &snapshot.config;
    let url: Url = request.url.parse()?;
    let target = url.target(&snapshot.services)?;
    let named =
        |name: &String| config.region_named(name).ok_or_else(|| Refusal::unknown("region", name));
    let mut regions = request.regions.iter().map(named).collect::<Result<Vec<_>, _>>()?;
    if regions.is_empty() {
        regions.extend(config.region_ids().filter(|&id| {
            config[target.service].steering.allows(id)
                && config.edges.iter().any(|edge| edge.region == id)
        }));
    }
    let mut order = Prefetch {
        service: config[target.service].name.to_string(),
        key: target.key.to_string(),
        accept_encoding: request.accept_encoding,
        holder: None,
    };

    let deadline = Instant::now() + TIMEOUT;
    let mut all = Vec::new();
    // One after another, so that the later ones fill from the first and not from the origin.
    for region in regions {
        let edge = home(&snapshot, &target, region);
        let fetch = async {
            let edge = edge.context("no edge of this region is in service")?;
            if edge.is_waypost() {
                return ask_edge(&router, edge, &order).await;
            }
            let host = format!("{}.{}", edge.name, config.domain_of(&config[target.service]));
            ask_foreign(edge, &host, &url.split(target.addressed).1).await
        };
        let bytes = timeout_at(deadline, fetch).await.context("it took too long").flatten();
        if let Some(edge) = edge.filter(|edge| edge.is_waypost() && bytes.is_ok()) {
            order.holder.get_or_insert_with(|| edge.name.to_string());
        }
        all.push(Warmed {
            region: config[region].name.to_string(),
            edge: edge.map(|edge| edge.name.to_string()),
            error: bytes.as_ref().err().map(|error| format!("{error:#}")),
            bytes: bytes.unwrap_or(0),
        });
    }
    Ok(Json(all))
}

/// Load does not count: a full edge gets the key back when the crowd has gone.
fn home<'a>(snapshot: &'a Snapshot, target: &Target, region: RegionId) -> Option<&'a Edge> {
    let config = &snapshot.config;
    let key = snapshot.services.key_id(target.service, &target.key);
    let query = Query { key, region, channel: Channel::Redirect };
    let ranking = snapshot.table.explain(Some(target.service), query);
    let is_out = |verdict| {
        matches!(verdict, Verdict::Down | Verdict::Leaving | Verdict::Drained | Verdict::NoOrigin)
    };
    let first = ranking.edges.iter().find(|edge| !is_out(edge.verdict))?;
    Some(&config[config.edge_named(&first.edge)?]).filter(|edge| edge.region == region)
}

async fn ask_edge(router: &Router, edge: &Edge, order: &Prefetch) -> anyhow::Result<u64> {
    let call = router.base.client.call(edge.peer_address(), prefetch::PATH, order, TIMEOUT);
    let Prefetched { status, bytes, stored, .. } =
        call.await.with_context(|| edge.name.to_string())?;
    ensure!(status < 400, "the origin answers {status}");
    ensure!(stored, "the origin does not let it be stored; see its Cache-Control and Set-Cookie");
    Ok(bytes)
}

async fn ask_foreign(edge: &Edge, host: &str, path: &str) -> anyhow::Result<u64> {
    let stream = TcpStream::connect(edge.http_address()).await?;
    let (mut response, _connection) = plain::get(stream, host, path).await?;
    ensure!(response.status().as_u16() < 400, "{} answers {}", edge.name, response.status());
    let mut bytes = 0;
    while let Some(frame) = response.frame().await {
        bytes += frame?.data_ref().map_or(0, |data| data.len() as u64);
    }
    Ok(bytes)
}
