//! Admit: finds the service and the object that a client means, and checks its token.

use std::time::SystemTime;

use http::{Method, Request, StatusCode};
use http_body::Body;

use super::answer::Answer;
use super::links::Address;
use super::observe::Observation;
use super::settings::Settings;
use crate::edge::fill::{CacheRequest, Requester};
use crate::node::http::{Peer, RequestBody};
use crate::routing::target::NO_SERVICE;

pub struct Admitted {
    pub request: CacheRequest,
    pub method: Method,
    pub body: RequestBody,
}

/// Fails with the refusal.
pub fn admit(
    settings: &Settings,
    request: Request<RequestBody>,
    client: Peer,
    observation: &mut Observation,
) -> Result<(Admitted, Address), Box<Answer>> {
    let services = &settings.services;
    let Some(target) = services.of_request(&request) else {
        return Err(Answer::error(StatusCode::NOT_FOUND, NO_SERVICE).into());
    };
    let id = services.key_id(target.service, &target.key);
    observation.target(settings, &target, id);
    if let Err(refusal) = services.admit(&target, SystemTime::now) {
        return Err(Answer::error(StatusCode::FORBIDDEN, refusal).into());
    }
    if matches!(*request.method(), Method::CONNECT | Method::TRACE) {
        let reason = "this method is not passed on";
        return Err(Answer::error(StatusCode::NOT_IMPLEMENTED, reason).into());
    }
    let prefix_len = target.prefix_len;
    let (backend, key) = (settings.backends[target.service.index()].clone(), target.key.into());
    let (http::request::Parts { method, uri, headers, .. }, body) = request.into_parts();
    let address = Address::new(uri, &headers, client.tls, prefix_len);
    let requester = Requester::Client { address: client.address, is_head: method == Method::HEAD };
    let request = CacheRequest::new(backend, key, id, requester, headers);
    Ok((Admitted { request, method, body }, address))
}

impl Admitted {
    /// A body could change the response without changing the key.
    pub fn is_cacheable(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD) && self.body.is_end_stream()
    }
}
