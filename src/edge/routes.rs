//! What routers and the operator's commands ask of an edge, on its peer port.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use axum::extract::State;
use axum::routing::{any, post};
use axum::{Json, Router};
use http::header::{ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::BodyExt;

use super::answer::Answer;
use super::failure::Failure;
use super::outcome::Source;
use super::resolve::{Unresolved, resolve};
use super::want::{Asker, Want, make_outbound};
use super::{Edge, proxy};
use crate::fleet::prefetch::{self, Prefetch, Prefetched};
use crate::fleet::report::{self, Report};

pub fn peer_port(edge: &Arc<Edge>) -> Router {
    Router::new()
        .route(report::PATH, any(report))
        .route(prefetch::PATH, post(prefetch))
        .with_state(edge.clone())
        .merge(edge.peers.routes())
}

async fn report(State(edge): State<Arc<Edge>>, _: bytes::Bytes) -> Json<Report> {
    Json(Report {
        name: edge.name.to_string(),
        leaving: edge.leaving.load(Ordering::Relaxed),
        usage: edge.gauge.usage(Instant::now()),
        hits: edge.metrics.count(&[Source::Memory, Source::Disk, Source::Stale]),
        misses: edge.metrics.count(&[Source::Peer, Source::Origin, Source::Pass]),
    })
}

async fn prefetch(
    State(edge): State<Arc<Edge>>,
    Json(order): Json<Prefetch>,
) -> Result<Json<Prefetched>, (StatusCode, String)> {
    let settings = edge.settings.load_full();
    let service = settings.config.service_named(&order.service).ok_or_else(|| {
        let reason = format!("{} has no service `{}`; reload it", edge.name, order.service);
        (StatusCode::NOT_FOUND, reason)
    })?;
    let domain = settings.config.domain_of(&settings.config[service]);
    let target = settings.services.find(&domain, &order.key);
    let target = target.ok_or((StatusCode::BAD_REQUEST, "this path names no object".into()))?;
    let mut headers = HeaderMap::new();
    headers.insert(USER_AGENT, HeaderValue::from_static("waypost-prefetch"));
    if let Some(Ok(codings)) = order.accept_encoding.map(HeaderValue::try_from) {
        headers.insert(ACCEPT_ENCODING, codings);
    }
    make_outbound(&mut headers, None, &settings);
    let want = Arc::new(Want::new(settings, service, &target.key, headers, Asker::Prefetch));

    let failed = |failure: Failure| (failure.public().0, failure.to_string());
    let Answer { response, outcome, object } = match resolve(&edge, &want).await {
        Ok(answer) => answer,
        Err(Unresolved::Bypass(reason)) => proxy::bypass(&edge, &want, reason).await,
        Err(Unresolved::Failed(failure, _)) => return Err(failed(failure)),
        Err(Unresolved::NotStored) => return Err(failed(Failure::Gap)),
    };
    let mut result = Prefetched {
        status: response.status().as_u16(),
        bytes: 0,
        stored: object.is_some(),
        source: outcome.source.name().into(),
    };
    let mut body = response.into_body();
    while result.stored
        && let Some(frame) = body.frame().await
    {
        result.bytes += frame.map_err(failed)?.data_ref().map_or(0, |data| data.len() as u64);
    }
    Ok(Json(result))
}
