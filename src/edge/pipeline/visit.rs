//! A client's request, kept for the requests that the edge makes because of it.

use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST, UPGRADE};
use http::{HeaderMap, Method, Request, Uri, Version};

use super::admit::{Admitted, Identified};
use super::limiter::Limiter;
use super::links::Address;
use super::rules;
use super::settings::Settings;
use crate::caching::conditional::NARROWING;
use crate::caching::headers::remove_where;
use crate::config::{Service, ServiceId};
use crate::node::http::{Peer, RequestBody};
use crate::placement::KeyId;

pub struct Visit {
    pub settings: Arc<Settings>,
    pub service: ServiceId,
    pub client: Peer,
    pub address: Address,
    /// These two are from before any rule.
    pub key: Box<str>,
    pub id: KeyId,
    pub method: Method,
    pub version: Version,
    pub headers: HeaderMap,
}

/// A GET of the edge's own, which the service's rules have let through.
pub struct Subrequest {
    pub admitted: Admitted,
    /// A rule that it met goes by more than the path.
    pub is_personal: bool,
}

impl Visit {
    /// `None` unless the service edits or prefetches.
    pub fn of<B>(
        settings: &Arc<Settings>,
        request: &Request<B>,
        client: Peer,
        target: &Identified,
    ) -> Option<Arc<Self>> {
        target.backend.service().content.is_used().then(|| {
            let mut headers = request.headers().clone();
            headers.extend(
                request
                    .uri()
                    .authority()
                    .and_then(|it| it.as_str().try_into().ok())
                    .map(|host| (HOST, host)),
            );
            Arc::new(Self {
                settings: settings.clone(),
                service: target.service,
                client,
                address: Address::new(
                    request.uri().clone(),
                    &headers,
                    client.tls,
                    target.prefix_len,
                ),
                key: target.key.clone(),
                id: target.id,
                method: request.method().clone(),
                version: request.version(),
                headers,
            })
        })
    }

    pub fn service(&self) -> &Service {
        &self.settings.config[self.service]
    }

    /// The same client's request for all of `key`.
    pub fn also(&self, key: &str, limiter: Option<&Limiter>) -> Option<Subrequest> {
        let mut headers = self.headers.clone();
        remove_where(&mut headers, |name| {
            NARROWING.contains(name) || [CONTENT_LENGTH, CONTENT_TYPE, UPGRADE].contains(name)
        });
        Subrequest::new(&self.settings, self.service, key, headers, self.client, limiter)
    }
}

impl Subrequest {
    /// `None` if a rule denies, limits or redirects it.
    pub fn new(
        settings: &Settings,
        service: ServiceId,
        key: &str,
        headers: HeaderMap,
        client: Peer,
        limiter: Option<&Limiter>,
    ) -> Option<Self> {
        let mut request = Request::new(RequestBody::Empty);
        (*request.uri_mut(), *request.headers_mut()) = (Uri::try_from(key).ok()?, headers);
        let (backend, id) =
            (settings.backends[service.index()].clone(), settings.services.key_id(service, key));
        let mut target =
            Identified { service, backend, key: key.into(), id, prefix_len: 0, refusal: None };
        let ruling = rules::judge(settings, limiter, &request, Some(client.address), &mut target);
        if target.refusal.is_some() {
            return None;
        }
        let ((mut admitted, _), service) =
            (Admitted::new(request, client, target), &settings.config[service]);
        admitted.obey(ruling.as_deref());
        if service.stores_plain() {
            admitted.request.received.remove(ACCEPT_ENCODING);
        }
        let is_personal = ruling
            .is_some_and(|ruling| ruling.met.iter().any(|&rule| !service.rules[rule].is_by_path()));
        Some(Self { admitted, is_personal })
    }
}
