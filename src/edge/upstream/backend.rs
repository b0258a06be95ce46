//! All that stands behind one service, under one config.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Context;
use http::header::{COOKIE, EXPECT, VIA};
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::RwLock;
use rustls::ClientConfig;

use super::metrics::Metrics;
use super::origin::{Origin, Spec};
use super::overrides::Overrides;
use super::tree::{Level, Tree};
use super::wire;
use crate::caching::headers::{
    CDN_LOOP, has_looped, members, remove_hop_by_hop, remove_overrides, remove_where,
};
use crate::config::{self, Config, Destinations, EdgeId, OriginHost, Service, ServiceId};
use crate::fleet::tls::verifying_client;
use crate::placement::KeyId;
use crate::routing::web;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

const DESTINATIONS_PER_GENERATION: usize = 2048;

pub struct Backend {
    pub config: Arc<Config>,
    pub id: ServiceId,
    pub origin: Arc<Origin>,
    /// The same with another origin, by its mark.
    by_rule: HashMap<u64, Arc<Self>>,
    pub tree: Arc<Tree>,
    pub(super) via: HeaderValue,
    /// This CDN's name in `CDN-Loop`.
    cdn_id: HeaderValue,
    /// For the forward proxy's.
    web: Option<Web>,
}

/// Makes a backend for each destination of the forward proxy, and keeps those in use.
struct Web {
    /// The young generation, and the old one, which goes when the young is full.
    known: RwLock<[foldhash::HashMap<Box<str>, Arc<Backend>>; 2]>,
    guard: Arc<Destinations>,
    tls: ClientConfig,
    metrics: Metrics,
}

impl Backend {
    /// One for each service. It reads CA files. Connections carry over from `old` where they can.
    pub fn all(
        config: &Arc<Config>,
        own: EdgeId,
        metrics: &Metrics,
        old: &[Arc<Self>],
    ) -> anyhow::Result<Vec<Arc<Self>>> {
        let zone = if config.zone.is_empty() { "waypost" } else { config.zone.as_str() };
        let via = HeaderValue::try_from(format!("1.1 {zone}"))?;
        let (tree, system) = (Arc::new(Tree::new(config, own)?), verifying_client(None)?);
        let mut known = HashMap::<_, Vec<_>>::new();
        for backend in old {
            known.entry(&backend.service().name).or_default().extend(backend.origins());
        }
        let origin = |spec: Spec| {
            // What comes from a file is read again.
            let may_stay = spec.cache.origin_ca.is_none() && spec.s3.is_none();
            if let Some(&same) = known
                .get(&spec.service)
                .into_iter()
                .flatten()
                .find(|it| may_stay && it.spec == spec)
            {
                return Ok(same.clone());
            }
            let own_roots = spec
                .cache
                .origin_ca
                .as_deref()
                .map(|file| verifying_client(Some(file)))
                .transpose();
            let own_roots = own_roots
                .with_context(|| format!("`origin_ca` of the service `{}`", spec.service))?;
            Origin::new(spec, own_roots.as_ref().unwrap_or(&system), metrics).map(Arc::new)
        };
        let backend = |id: ServiceId| {
            let service = &config[id];
            let with = |urls, host: Option<&OriginHost>, s3| {
                let host = host.or(service.origin_host.as_ref()).cloned();
                let spec = Spec {
                    service: service.name.clone(),
                    urls,
                    host,
                    s3,
                    cache: service.cache.clone(),
                    via: via.clone(),
                    guard: None,
                };
                let (config, tree, via) = (config.clone(), tree.clone(), via.clone());
                anyhow::Ok(Self {
                    config,
                    id,
                    origin: origin(spec)?,
                    by_rule: HashMap::new(),
                    tree,
                    via,
                    cdn_id: zone.parse()?,
                    web: None,
                })
            };
            let urls =
                [&service.origin].into_iter().chain(&service.backup_origins).cloned().collect();
            let mut backend = with(urls, None, service.s3.clone())?;
            if let Some(proxy) = config.forward_proxy.as_ref().filter(|_| service.is_web()) {
                // A name of its own, since its clients may well ask for this CDN's services.
                backend.via = format!("1.1 proxy.{zone}").parse()?;
                backend.web = Some(Web {
                    known: RwLock::default(),
                    guard: proxy.destinations.clone().into(),
                    tls: system.clone(),
                    metrics: metrics.clone(),
                });
            }
            for rule in &service.rules {
                if let Some((url, mark)) = rule.origin.as_ref().zip(rule.origin_mark()) {
                    backend.by_rule.insert(
                        mark,
                        with(vec![url.clone()], rule.origin_host.as_ref(), None)?.into(),
                    );
                }
            }
            Ok(Arc::new(backend))
        };
        config.service_ids().chain(config.web()).map(backend).collect()
    }

    /// Itself, or for the forward proxy the one for the key's destination, if its port is allowed.
    pub fn for_key(self: &Arc<Self>, key: &str) -> Option<Arc<Self>> {
        let Some(web) = &self.web else { return Some(self.clone()) };
        let host = web::split(key).0;
        if let Some(backend) = web.known.read()[0].get(host) {
            return Some(backend.clone());
        }
        let [young, old] = &mut *web.known.write();
        let backend = old.remove(host).or_else(|| self.for_destination(host, web))?;
        if young.len() >= DESTINATIONS_PER_GENERATION {
            *old = std::mem::take(young);
        }
        Some(young.entry(host.into()).or_insert(backend).clone())
    }

    fn for_destination(
        &self,
        host: &str,
        Web { guard, tls, metrics, .. }: &Web,
    ) -> Option<Arc<Self>> {
        let Self { config, id, tree, via, cdn_id, .. } = self;
        let (authority, service) = (host.parse().ok()?, self.service());
        web::port_of(&authority, guard).ok()?;
        let spec = Spec {
            service: service.name.clone(),
            urls: vec![config::Origin { authority, ..service.origin.clone() }],
            host: None,
            s3: None,
            cache: service.cache.clone(),
            via: via.clone(),
            guard: Some(guard.clone()),
        };
        let origin = Origin::new(spec, tls, metrics).ok()?.into();
        let (config, tree, via, cdn_id) =
            (config.clone(), tree.clone(), via.clone(), cdn_id.clone());
        Some(Arc::new(Self {
            config,
            id: *id,
            origin,
            by_rule: HashMap::new(),
            tree,
            via,
            cdn_id,
            web: None,
        }))
    }

    /// The one that has the origin which `overrides` name. `None` if this config has no such rule.
    pub fn under<'a>(self: &'a Arc<Self>, overrides: Option<&Overrides>) -> Option<&'a Arc<Self>> {
        overrides.and_then(|it| it.origin).map_or(Some(self), |mark| self.by_rule.get(&mark))
    }

    /// The service's own, and then its rules'.
    pub fn origins(&self) -> impl Iterator<Item = &Arc<Origin>> {
        [&self.origin].into_iter().chain(self.by_rule.values().map(|backend| &backend.origin))
    }

    pub fn service(&self) -> &Service {
        &self.config[self.id]
    }

    pub fn is_served_here(&self) -> bool {
        self.service().steering.allows(self.config[self.tree.own].region)
    }

    /// The level of this edge's fills for `key`.
    pub fn level(&self, key: KeyId) -> Level {
        self.tree.level(key, self.service().shield)
    }

    /// Whether a client's request has been through this CDN before.
    pub fn has_seen(&self, request: &HeaderMap) -> bool {
        match self.service().is_web() {
            true => members(request, &VIA).any(|hop| hop.eq_ignore_ascii_case(self.via.as_bytes())),
            false => has_looped(request, self.cdn_id.as_bytes()),
        }
    }

    /// Turns a client's fields into those that the origin is sent.
    pub fn make_outbound(&self, headers: &mut HeaderMap, client: Option<IpAddr>) {
        remove_hop_by_hop(headers);
        remove_overrides(headers);
        remove_where(headers, |name| name == EXPECT || wire::is_internal(name));
        // HTTP/2 lets a client split its cookies over several lines, and HTTP/1.1 does not.
        if headers.get_all(COOKIE).iter().nth(1).is_some() {
            let lines: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
            if let Ok(joined) = HeaderValue::try_from(lines.join(&b"; "[..])) {
                headers.insert(COOKIE, joined);
            }
        }
        headers.append(VIA, self.via.clone());
        // The web has no need to know a client's own address.
        if self.service().is_web() {
            return;
        }
        if let Some(Ok(client)) = client.map(|address| address.to_string().try_into()) {
            headers.insert(X_FORWARDED_FOR, client);
        }
        if self.service().content.esi {
            headers.insert("surrogate-capability", HeaderValue::from_static("waypost=\"ESI/1.0\""));
        }
        // Always the same, or one client could choose the links in what all the others get.
        if let Some(public) = &self.service().public_url {
            let text = |text: &str| HeaderValue::from_str(text).ok();
            headers.extend(text(public.scheme.as_str()).map(|it| (X_FORWARDED_PROTO, it)));
            headers.extend(text(public.authority.as_str()).map(|it| (X_FORWARDED_HOST, it)));
            headers.insert(X_FORWARDED_PORT, public.port.into());
        }
        headers.append(CDN_LOOP, self.cdn_id.clone());
    }
}
