//! Answers other edges, on the peer port.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response, StatusCode};
use tower_service::Service;

use super::wire::{self, Label, Question};
use crate::edge::answer::Answer;
use crate::edge::content::Content;
use crate::edge::resolve::resolve;
use crate::edge::want::{Asker, Want};
use crate::edge::{Edge, now};
use crate::fleet::purge::SEEN_HEADER;
use crate::node::http::{Handler, Interims, Peer, RequestBody};

/// Takes requests for objects itself, because an object's path must not be interpreted, and gives
/// the rest to `routes`.
#[derive(Clone)]
pub struct Server {
    edge: Arc<Edge>,
    routes: Router,
}

impl Server {
    pub fn new(edge: Arc<Edge>, routes: Router) -> Self {
        Self { edge, routes }
    }
}

impl Handler for Server {
    type Body = Body;

    fn handle(
        &self,
        request: Request<RequestBody>,
        _: Peer,
        _: &mut Interims,
    ) -> impl Future<Output = Response<Body>> + use<> {
        if !wire::is_question(request.uri()) {
            return self.routes.clone().call(request).map(|Ok(response)| response).boxed();
        }
        let edge = self.edge.clone();
        Box::pin(async move {
            let (answer, counts) = (answer(&edge, request).await, &edge.metrics.to_peers);
            if answer.is_some() { &counts.answered } else { &counts.refused }.inc();
            let refusal = || Answer::error(StatusCode::NOT_FOUND, "not from here").response;
            answer.unwrap_or_else(refusal).map(Body::new)
        })
    }
}

async fn answer(edge: &Arc<Edge>, request: Request<RequestBody>) -> Option<Response<Content>> {
    let (mut head, _) = request.into_parts();
    // An edge that lags behind the asker could hand back what the asker has purged.
    if !edge.purges.covers(head.headers.get(SEEN_HEADER)).await {
        return None;
    }
    let Question { service, key, level, has } = Question::take(&head.uri, &mut head.headers)?;
    let settings = edge.settings.load_full();
    let service = settings.config.service_named(service)?;
    let want = Want::new(settings, service, key, head.headers, Asker::Peer { level, has });
    let Answer { mut response, object, .. } = resolve(edge, &Arc::new(want)).await.ok()?;
    let label = match (object, response.status()) {
        (Some(_), StatusCode::RANGE_NOT_SATISFIABLE) => Label::Unshared,
        (Some(object), status) => {
            if status == StatusCode::NOT_MODIFIED {
                *response.headers_mut() = object.headers.clone();
            }
            Label::Shared { version: object.version, age: object.terms.freshness.age(now()) }
        }
        (None, _) => Label::Unshared,
    };
    label.write(response.headers_mut());
    Some(response)
}
