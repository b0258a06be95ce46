//! Admit: finds the service and the object that a client means, and checks its scheme and its token.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{AUTHORIZATION, COOKIE};
use http::{Method, Request, StatusCode};
use http_body::Body;

use super::answer::Answer;
use super::links::Address;
use super::observe::Observation;
use super::settings::Settings;
use super::tunnel::asks_for_websocket;
use crate::caching::directives::Directives;
use crate::config::ServiceId;
use crate::edge::fill::{CacheRequest, Requester};
use crate::edge::upstream::Backend;
use crate::edge::upstream::Overrides;
use crate::node::http::{Peer, RequestBody};
use crate::placement::KeyId;
use crate::routing::rules::Ruling;
use crate::routing::target::NO_SERVICE;
use crate::routing::{https, web};

/// The port by which a client came.
#[derive(Clone, Copy, PartialEq)]
pub enum Entrance {
    Services,
    ForwardProxy,
}

/// What a request means, before any rule.
pub struct Identified {
    pub service: ServiceId,
    pub backend: Arc<Backend>,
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

/// The error is the answer to a request that names nothing that this edge serves.
pub fn admit(
    entrance: Entrance,
    settings: &Settings,
    request: &Request<RequestBody>,
    client: Peer,
    observation: &mut Observation,
) -> Result<Identified, Box<Answer>> {
    match entrance {
        Entrance::Services => to_service(settings, request, client, observation)
            .ok_or_else(|| Answer::error(StatusCode::NOT_FOUND, NO_SERVICE).into()),
        Entrance::ForwardProxy => to_web(settings, request, client, observation),
    }
}

fn to_web(
    settings: &Settings,
    request: &Request<RequestBody>,
    client: Peer,
    observation: &mut Observation,
) -> Result<Identified, Box<Answer>> {
    let (config, method) = (&settings.config, request.method());
    let may_fetch_copies = || {
        method == Method::GET
            && request.body().is_end_stream()
            && !asks_for_websocket(request)
            && Directives::of_request(request.headers()).only_if_cached
            && config.is_sibling(client.address)
    };
    if !config
        .forward_proxy
        .as_ref()
        .is_some_and(|proxy| proxy.serves(client.address) || may_fetch_copies())
    {
        return Err(
            Answer::error(StatusCode::FORBIDDEN, "this proxy does not serve your address").into()
        );
    }
    let refused = |refusal: web::Refusal| Box::new(Answer::error(refusal.status(), refusal));
    let target = settings.services.of_proxied(method, request.uri()).map_err(refused)?;
    let (service, id) = (target.service, settings.services.key_id(target.service, &target.key));
    observation.target(settings, &target, id);
    let backend = settings.backends[service.index()]
        .for_key(&target.key)
        .ok_or_else(|| refused(web::Refusal::NoUrl))?;
    let refusal = (method == Method::TRACE).then(not_passed_on);
    Ok(Identified { service, backend, key: target.key.into(), id, prefix_len: 0, refusal })
}

fn not_passed_on() -> Box<Answer> {
    Answer::error(StatusCode::NOT_IMPLEMENTED, "this method is not passed on").into()
}

fn to_service(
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
    let backend = &settings.backends[target.service.index()];
    let refusal = if !backend.is_served_here() {
        Some(
            Answer::error(
                StatusCode::MISDIRECTED_REQUEST,
                "this service is not served in this region",
            )
            .into(),
        )
    } else if service.https_only && !client.tls {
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
        Some(not_passed_on())
    } else {
        None
    };
    Some(Identified {
        service: target.service,
        backend: backend.clone(),
        key: target.key.into(),
        id,
        prefix_len: target.prefix_len,
        refusal,
    })
}

impl Admitted {
    pub fn new(
        request: Request<RequestBody>,
        client: Peer,
        Identified { backend, key, id, prefix_len, .. }: Identified,
    ) -> (Self, Address) {
        let is_websocket = asks_for_websocket(&request);
        let (http::request::Parts { method, uri, headers, .. }, body) = request.into_parts();
        let address = Address::new(uri, &headers, client.tls, prefix_len);
        let requester =
            Requester::Client { address: client.address, is_head: method == Method::HEAD };
        let request = CacheRequest::new(backend, key, id, requester, headers);
        (Self { request, method, body, is_websocket, bypasses_cache: false }, address)
    }

    /// A body could change the response without changing the key.
    pub fn is_cacheable(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD)
            && self.body.is_end_stream()
            && !self.is_websocket
            && !self.bypasses_cache
    }

    pub fn obey(&mut self, ruling: Option<&Ruling>) {
        if let Some(ruling) = ruling {
            apply(ruling, &mut self.request);
            self.bypasses_cache = ruling.bypasses_cache;
        }
        // A bucket is sent none of a visitor's credentials, so they are no reason not to share.
        if self.request.backend.origin.spec.s3.is_some() {
            self.request.received.remove(AUTHORIZATION);
            self.request.received.remove(COOKIE);
        }
    }
}

/// Gives `request` its origin, fields, lifetime and partition.
pub fn apply(ruling: &Ruling, request: &mut CacheRequest) {
    if ruling.partition == 0 && ruling.ttl.is_none() {
        return;
    }
    let rules = &request.service().rules;
    let overrides = Overrides {
        partition: ruling.partition,
        ttl: ruling.ttl,
        origin: ruling.origin.and_then(|rule| rules[rule].origin_mark()),
        fields: ruling.met.iter().flat_map(|&rule| &rules[rule].request_headers).cloned().collect(),
    };
    // The ruling and the backend come from one config.
    let _ = request.apply(overrides);
}
