//! The peer port: other edges' requests for objects.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use futures_util::FutureExt;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use prometheus::{IntCounter, Registry};
use tower_service::Service;

use crate::edge::clock::now;
use crate::edge::fill::{CacheRequest, Requester};
use crate::edge::pipeline::{Answer, Content, Pipeline};
use crate::edge::upstream::InterimSink;
use crate::edge::upstream::wire::{self, Label, Question};
use crate::fleet::purge::{Follower, SEEN_HEADER};
use crate::node::http::{Handler, Interims, Peer, RequestBody};
use crate::node::metrics::counters;

/// Takes requests for objects itself, because an object's path must not be interpreted, and gives
/// the rest to its routes.
#[derive(Clone)]
pub struct Peers(Arc<Shared>);

struct Shared {
    pipeline: Arc<Pipeline>,
    purges: Arc<Follower>,
    routes: Router,
    answered: IntCounter,
    refused: IntCounter,
}

impl Peers {
    pub fn new(
        pipeline: Arc<Pipeline>,
        purges: Arc<Follower>,
        routes: Router,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let help = "Other edges' requests for objects.";
        let requests = counters(registry, "waypost_peer_requests_total", help, &["outcome"])?;
        let [answered, refused] =
            ["answered", "refused"].map(|it| requests.with_label_values(&[it]));
        let routes = routes.route(wire::PING_PATH, axum::routing::get(async || ()));
        Ok(Self(Arc::new(Shared { pipeline, purges, routes, answered, refused })))
    }
}

impl Handler for Peers {
    type Body = Body;

    fn handle(
        &self,
        request: Request<RequestBody>,
        _: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Body>> + Unpin + use<> {
        if !wire::is_question(request.uri()) {
            return self.0.routes.clone().call(request).map(|Ok(response)| response).boxed();
        }
        let (shared, head) = (self.0.clone(), request.into_parts().0);
        let asker = interims.open();
        let interims = InterimSink::new(move |interim| _ = asker.try_send(interim));
        Box::pin(async move {
            let answer = shared.answer(head, interims).await;
            if answer.is_some() { &shared.answered } else { &shared.refused }.inc();
            let refusal = || Answer::error(StatusCode::NOT_FOUND, "not from here").response;
            answer.unwrap_or_else(refusal).map(Body::new)
        })
    }
}

impl Shared {
    async fn answer(&self, mut head: Parts, interims: InterimSink) -> Option<Response<Content>> {
        // An edge that lags behind the asker could hand back what the asker has purged.
        if !self.purges.covers(head.headers.get(SEEN_HEADER)).await {
            return None;
        }
        let Question { service, key, level, has, detour, overrides, trail } =
            Question::take(&head.uri, &mut head.headers)?;
        let settings = self.pipeline.settings();
        let service = settings.config.cached_named(service)?;
        let (backend, id) = (
            settings.backends[service.index()].for_key(key).filter(|it| it.is_served_here())?,
            settings.services.key_id(service, key),
        );
        let mut request = CacheRequest::new(
            backend,
            key.into(),
            id,
            Requester::Peer { level, has, detour },
            head.headers,
        );
        if let Some(overrides) = overrides {
            request.apply(overrides)?;
        }
        (request.interims, request.trail) = (Some(interims), trail.map(Box::new));
        let Answer { mut response, object, .. } = self.pipeline.peer(request).await?;
        let label = match (object, response.status()) {
            (Some(_), StatusCode::RANGE_NOT_SATISFIABLE) | (None, _) => Label::Unshared,
            (Some(object), status) => {
                if status == StatusCode::NOT_MODIFIED {
                    *response.headers_mut() = object.headers.clone();
                }
                Label::Shared { version: object.version, age: object.terms.freshness.age(now()) }
            }
        };
        label.write(response.headers_mut());
        Some(response)
    }
}
