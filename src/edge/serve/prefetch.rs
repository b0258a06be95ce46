//! The order to fetch an object before anyone asks for it, on the peer port.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use http::header::{ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use http_body_util::BodyExt;

use crate::edge::pipeline::{Answer, Pipeline, Unanswered};
use crate::edge::upstream::Failure;
use crate::fleet::prefetch::{self, Prefetch, Prefetched};

pub fn routes(edge: &str, pipeline: Arc<Pipeline>) -> Router {
    Router::new()
        .route(prefetch::PATH, post(prefetch))
        .route(prefetch::AHEAD_PATH, post(ahead))
        .with_state((edge.into(), pipeline))
}

async fn ahead(
    State((_, pipeline)): State<(Arc<str>, Arc<Pipeline>)>,
    Json(order): Json<prefetch::Ahead>,
) -> Json<()> {
    pipeline.prefetcher.obey(pipeline.settings(), order);
    Json(())
}

async fn prefetch(
    State((edge, pipeline)): State<(Arc<str>, Arc<Pipeline>)>,
    Json(order): Json<Prefetch>,
) -> Result<Json<Prefetched>, (StatusCode, String)> {
    let settings = pipeline.settings();
    let service = settings.config.service_named(&order.service).ok_or_else(|| {
        (StatusCode::NOT_FOUND, format!("{edge} has no service `{}`; reload it", order.service))
    })?;
    let domain = settings.config.domain_of(&settings.config[service]);
    let target = settings.services.find(&domain, &order.key);
    let target = target.ok_or((StatusCode::BAD_REQUEST, "this path names no object".into()))?;
    let mut headers = HeaderMap::new();
    headers.insert(USER_AGENT, HeaderValue::from_static("waypost-prefetch"));
    if let Some(Ok(codings)) = order.accept_encoding.map(HeaderValue::try_from) {
        headers.insert(ACCEPT_ENCODING, codings);
    }
    let mut request = Request::new(());
    *request.uri_mut() = format!("http://{domain}{}", order.key).parse().unwrap_or_default();
    *request.headers_mut() = headers;
    let holder = order.holder.and_then(|name| settings.config.edge_named(&name));
    let holder = holder.map(|id| settings.config[id].name.clone());
    let failed = |failure: Failure| (failure.public().0, failure.to_string());
    let Answer { response, outcome, object } =
        match pipeline.prefetch(&settings, target, request, holder).await {
            Ok(answer) => answer,
            Err(Unanswered::Failed(failure, _)) => return Err(failed(failure)),
            Err(_) => return Err(failed(Failure::Gap)),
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
