//! The operator's operations, as JSON: on the admin listener, and on the peer port for the commands.

pub mod drain;
pub mod explain;
mod input;
pub mod prefetch;
pub mod purge;
mod refusal;
mod service;
pub mod status;
mod urls;

use std::sync::Arc;

use axum::Json;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::StatusCode;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};

pub use refusal::Refusal;

use super::shared::Router;

/// On the peer port. Answers with the router's name.
pub const NAME_PATH: &str = "/v1/name";
const MAX_BODY_BYTES: usize = 16 << 20;

type Routes = axum::Router<Arc<Router>>;

pub(super) fn for_admin(router: &Arc<Router>) -> axum::Router {
    let guarded = changes().route_layer(from_fn_with_state(router.clone(), require_token));
    reads().merge(guarded).with_state(router.clone())
}

/// Mutual TLS has already shown that the caller holds the secret, from which the token derives.
pub(super) fn for_peers(router: &Arc<Router>) -> axum::Router {
    let name = post(Json(router.name.to_string()));
    reads().merge(changes()).route(NAME_PATH, name).with_state(router.clone())
}

fn reads() -> Routes {
    Routes::new()
        .route(status::PATH, get(status::answer).post(status::answer))
        .route(service::PATH, get(service::answer))
        .route("/api/traffic", get(status::traffic))
        .route(explain::PATH, get(explain::answer).post(explain::answer))
        .route("/api/shard", get(urls::shard).post(urls::shard))
}

fn changes() -> Routes {
    Routes::new()
        .route(drain::DRAIN_PATH, post(drain::drain))
        .route(drain::UNDRAIN_PATH, post(drain::undrain))
        .route(purge::PATH, post(purge::answer))
        .route(prefetch::PATH, post(prefetch::answer))
        .route("/api/sign", post(urls::sign))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}

async fn require_token(
    State(router): State<Arc<Router>>,
    request: Request,
    next: Next,
) -> Response {
    let offered =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let is_valid = |(scheme, token): (&str, &str)| {
        scheme.eq_ignore_ascii_case("bearer") && router.base.identity.is_admin_token(token.trim())
    };
    // The status page leaves `Authorization` to a proxy that asks for a password.
    let from_page =
        request.headers().get("waypost-token").and_then(|it| Some(("bearer", it.to_str().ok()?)));
    if offered.is_some_and(is_valid) || from_page.is_some_and(is_valid) {
        return next.run(request).await;
    }
    let refusal = Refusal::new(
        StatusCode::UNAUTHORIZED,
        "send `Authorization: Bearer` with what `waypost token` prints",
    );
    ([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
}
