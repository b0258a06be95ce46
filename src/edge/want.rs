//! A request for an object, as the cache sees it.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, COOKIE, EXPECT, VIA};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::object::{Object, Version};
use super::peers::{self, Level};
use super::settings::Settings;
use crate::caching::conditional::NARROWING;
use crate::caching::directives::Directives;
use crate::caching::headers::{CDN_LOOP, remove_hop_by_hop, remove_overrides, remove_where};
use crate::caching::range::{ByteRange, END};
use crate::caching::selection::Selection;
use crate::caching::vary::Codings;
use crate::config::{Service, ServiceId};
use crate::placement::KeyId;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct Want {
    pub settings: Arc<Settings>,
    pub service: ServiceId,
    /// The path and query.
    pub key: Box<str>,
    pub id: KeyId,
    /// What an upstream is sent.
    pub headers: HeaderMap,
    /// The conditions and the range. A fill leaves them out, so that its result suits everyone.
    pub narrowing: HeaderMap,
    pub directives: Directives,
    pub asker: Asker,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asker {
    Get,
    Head,
    Prefetch,
    /// Another edge, which may hold a stale copy of the version `has`.
    Peer {
        level: Level,
        has: Option<Version>,
    },
}

impl Want {
    /// `headers` have been through [`make_outbound`], here or at the first edge.
    pub fn new(
        settings: Arc<Settings>,
        service: ServiceId,
        key: &str,
        mut headers: HeaderMap,
        asker: Asker,
    ) -> Self {
        let mut narrowing = HeaderMap::new();
        for name in NARROWING {
            if let http::header::Entry::Occupied(entry) = headers.entry(&name) {
                for value in entry.remove_entry_mult().1 {
                    narrowing.append(&name, value);
                }
            }
        }
        headers.remove(CONTENT_LENGTH);
        headers.insert(ACCEPT_ENCODING, Codings::accepted(&headers).to_field());
        let id = settings.services.key_id(service, key);
        let directives = Directives::of_request(&headers);
        Self { settings, service, key: key.into(), id, headers, narrowing, directives, asker }
    }

    pub fn service(&self) -> &Service {
        &self.settings.config[self.service]
    }

    pub fn is_authorized(&self) -> bool {
        self.headers.contains_key(AUTHORIZATION)
    }

    pub fn is_peer(&self) -> bool {
        matches!(self.asker, Asker::Peer { .. })
    }

    /// The level of a fill that this request starts.
    pub fn level(&self) -> Level {
        self.settings.tree.level(self.id, self.service().shield)
    }

    /// Whether it may wait for a fill at `level`.
    pub fn may_wait_for(&self, level: impl FnOnce() -> Level) -> bool {
        match self.asker {
            Asker::Peer { level: own, .. } => level() < own,
            _ => !self.directives.only_if_cached,
        }
    }

    /// The whole slices to fetch first, given the length that the object last had.
    pub fn slices(&self, length: Option<u64>) -> Range<u64> {
        ByteRange::of_request(&self.narrowing).map_or(0..END, |range| range.slices(length))
    }

    pub fn select(&self, object: &Object) -> Selection {
        match self.asker {
            Asker::Peer { has: Some(version), .. } if version == object.version => {
                Selection::NotModified
            }
            _ => object.select(&self.narrowing),
        }
    }

    /// The bytes of `object` that the response holds.
    pub fn span(&self, object: &Object) -> Range<u64> {
        match self.asker {
            Asker::Head => 0..0,
            _ => self.select(object).span(object.length),
        }
    }
}

/// Turns a client's fields into those that the origin is sent.
pub fn make_outbound(headers: &mut HeaderMap, client: Option<IpAddr>, settings: &Settings) {
    remove_hop_by_hop(headers);
    remove_overrides(headers);
    remove_where(headers, |name| name == EXPECT || peers::is_internal(name));
    // HTTP/2 lets a client split its cookies over several lines, and HTTP/1.1 does not.
    if headers.get_all(COOKIE).iter().nth(1).is_some() {
        let lines: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::try_from(lines.join(&b"; "[..])) {
            headers.insert(COOKIE, joined);
        }
    }
    if let Some(Ok(client)) = client.map(|address| address.to_string().try_into()) {
        headers.insert(X_FORWARDED_FOR, client);
    }
    headers.append(VIA, settings.via.clone());
    headers.append(CDN_LOOP, settings.cdn_id.clone());
}
