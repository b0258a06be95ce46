//! What every node's peer port does first: it turns away connections that a retired secret opened, and takes orders.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Request, Response, StatusCode};
use tower_service::Service;

use super::http::{Handler, Interims, Peer, RequestBody};
use crate::fleet::Identity;
use crate::fleet::rollout::ORDER_PATH;

#[derive(Clone)]
pub struct PeerPort<H> {
    pub handler: H,
    pub identity: Identity,
    pub has_retired: Arc<AtomicBool>,
    /// For orders, which every kind of node takes.
    pub orders: axum::Router,
}

impl<H: Handler<Body = Body>> Handler for PeerPort<H> {
    type Body = Body;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Body>> + Unpin + use<H> {
        if self.has_retired.load(Relaxed)
            && !request
                .headers()
                .get(Identity::PASS)
                .is_some_and(|pass| self.identity.is_pass(pass.as_bytes()))
        {
            let mut refusal = Response::new(Body::from("that secret has been retired"));
            *refusal.status_mut() = StatusCode::FORBIDDEN;
            Either::Right(std::future::ready(refusal).boxed())
        } else if request.uri().path() == ORDER_PATH {
            Either::Right(self.orders.clone().call(request).map(|Ok(response)| response).boxed())
        } else {
            Either::Left(self.handler.handle(request, peer, interims))
        }
    }
}
