//! Admit: finds the service and the object that a client means, and checks its scheme and its token.

use std::time::SystemTime;

use http::header::{AUTHORIZATION, COOKIE};
use http::{Method, Request, StatusCode};
use http_body::Body;

use super::answer::Answer;
use super::links::Address;
use super::observe::Observation;
use super::settings::Settings;
use super::tunnel::asks_for_websocket;
use crate::config::ServiceId;
use crate::edge::fill::{CacheRequest, Requester};
use crate::node::http::{Peer, RequestBody};
use crate::placement::KeyId;
use crate::routing::https;

/// What a request means, before any rule.
pub struct Identified {
    pub service: ServiceId,
    pub key: Box<str>,
    pub id: KeyId,
    /// How much of the request's path comes before the object's.
    pub prefix_len: usize,
    /// The edge's own answer, if the request goes no further.
    pub refusal: Option<Box<Answer>>,
}

pub struct Admitted {
    pub request: CacheRequest,
    pub method: Method,
    pub body: RequestBody,
    pub is_websocket: bool,
    pub bypasses_cache: bool,
}

/// `None` if it names no service.
pub fn admit(
    settings: &Settings,
    request: &Request<RequestBody>,
    client: Peer,
    observation: &mut Observation,
) -> Option<Identified> {
    let services = &settings.services;
    let target = services.of_request(request)?;
    let (service, id) =
        (&settings.config[target.service], services.key_id(target.service, &target.key));
    observation.target(settings, &target, id);
    let refusal = if service.https_only && !client.tls {
        Some(
            Answer::redirect(
                StatusCode::PERMANENT_REDIRECT,
                https::location(service, request, settings.https_port)?,
            )
            .into(),
        )
    } else if let Err(refusal) = services.admit(&target, SystemTime::now) {
        Some(Answer::error(StatusCode::FORBIDDEN, refusal).into())
    } else if matches!(*request.method(), Method::CONNECT | Method::TRACE) {
        Some(Answer::error(StatusCode::NOT_IMPLEMENTED, "this method is not passed on").into())
    } else {
        None
    };
    Some(Identified {
        service: target.service,
        key: target.key.into(),
        id,
        prefix_len: target.prefix_len,
        refusal,
    })
}

impl Admitted {
    pub fn new(
        settings: &Settings,
        request: Request<RequestBody>,
        client: Peer,
        Identified { service, key, id, prefix_len, .. }: Identified,
    ) -> (Self, Address) {
        let is_websocket = asks_for_websocket(&request);
        let (http::request::Parts { method, uri, headers, .. }, body) = request.into_parts();
        let address = Address::new(uri, &headers, client.tls, prefix_len);
        let requester =
            Requester::Client { address: client.address, is_head: method == Method::HEAD };
        let request = CacheRequest::new(
            settings.backends[service.index()].clone(),
            key,
            id,
            requester,
            headers,
        );
        (Self { request, method, body, is_websocket, bypasses_cache: false }, address)
    }

    /// A body could change the response without changing the key.
    pub fn is_cacheable(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD)
            && self.body.is_end_stream()
            && !self.is_websocket
            && !self.bypasses_cache
    }

    /// A bucket is sent none of a visitor's credentials, so they are no reason not to share.
    pub fn drop_unsent_credentials(&mut self) {
        if self.request.backend.origin.spec.s3.is_some() {
            self.request.received.remove(AUTHORIZATION);
            self.request.received.remove(COOKIE);
        }
    }
}
