//! A request for an object, as the cache sees it.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH, PRAGMA};

use crate::caching::conditional::NARROWING;
use crate::caching::directives::Directives;
use crate::caching::freshness::Freshness;
use crate::caching::headers::remove_where;
use crate::caching::personal::Credentials;
use crate::caching::policy::Policy;
use crate::caching::range::{ByteRange, END};
use crate::caching::selection::Selection;
use crate::caching::storable::is_guessed;
use crate::caching::vary::Codings;
use crate::config::{Name, Service};
use crate::edge::clock::now;
use crate::edge::object::{Object, RequestFields, Version};
use crate::edge::upstream::Trail;
use crate::edge::upstream::{Backend, Fetch, InterimSink, Level, Overrides};
use crate::fleet::purge::Follower;
use crate::placement::KeyId;

pub struct CacheRequest {
    pub backend: Arc<Backend>,
    /// The path and query.
    pub key: Box<str>,
    /// What the store and the fills know it by.
    pub id: KeyId,
    /// What placement knows it by. All partitions have one home.
    pub place: KeyId,
    pub overrides: Option<Box<Overrides>>,
    pub requester: Requester,
    /// The fields as they came.
    pub received: HeaderMap,
    pub interims: Option<InterimSink>,
    /// From a child in the key's tree, under `peering.relay`.
    pub trail: Option<Box<Trail>>,
    /// An edge that is known to have it, and is asked first.
    pub holder: Option<Name>,
    /// Made on demand, because most hits do without.
    shared: OnceLock<HeaderMap>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Requester {
    Client {
        address: IpAddr,
        is_head: bool,
    },
    Prefetch,
    /// Another edge, which may hold a stale copy of the version `has`. With `detour` it cannot reach
    /// the origin, so its request must wait for nobody but the origin.
    Peer {
        level: Level,
        has: Option<Version>,
        detour: bool,
    },
}

impl CacheRequest {
    pub fn new(
        backend: Arc<Backend>,
        key: Box<str>,
        id: KeyId,
        requester: Requester,
        received: HeaderMap,
    ) -> Self {
        Self {
            backend,
            key,
            id,
            place: id,
            overrides: None,
            requester,
            received,
            interims: None,
            trail: None,
            holder: None,
            shared: OnceLock::new(),
        }
    }

    /// `None` if they name an origin that this edge's config lacks.
    pub fn apply(&mut self, overrides: Overrides) -> Option<()> {
        self.backend = self.backend.under(Some(&overrides))?.clone();
        self.id = partitioned(self.place, overrides.partition);
        // The origin never sees these, so they must not make a response vary or seem personal.
        overrides.fields.iter().for_each(|edit| drop(self.received.remove(&edit.name)));
        self.overrides = Some(overrides.into());
        Some(())
    }

    pub fn partition(&self) -> u64 {
        self.overrides.as_ref().map_or(0, |it| it.partition)
    }

    pub fn policy(&self) -> Cow<'_, Policy> {
        let policy = &self.service().cache.policy;
        self.overrides
            .as_ref()
            .and_then(|it| it.ttl)
            .map_or(Cow::Borrowed(policy), |ttl| Cow::Owned(policy.with_ttl(ttl)))
    }

    pub fn service(&self) -> &Service {
        self.backend.service()
    }

    /// The fields that the origin is sent when the cache has no part in the request.
    pub fn outbound(&self) -> HeaderMap {
        let mut headers = self.received.clone();
        match self.requester {
            Requester::Client { address, .. } => {
                self.backend.make_outbound(&mut headers, Some(address));
            }
            Requester::Prefetch => self.backend.make_outbound(&mut headers, None),
            // The first edge has seen to it.
            Requester::Peer { .. } => {}
        }
        headers
    }

    /// The fields that a fill sends: no conditions and no range, so that its result suits everyone.
    pub fn shared(&self) -> &HeaderMap {
        self.shared.get_or_init(|| {
            let mut headers = self.outbound();
            remove_where(&mut headers, |name| name == CONTENT_LENGTH || NARROWING.contains(name));
            headers.insert(ACCEPT_ENCODING, Codings::accepted(&headers).to_field());
            headers
        })
    }

    pub(super) fn fetch<'a>(
        &'a self,
        span: Range<u64>,
        level: Level,
        purges: &'a Follower,
    ) -> Fetch<'a> {
        let (service, headers) = (self.service(), self.shared());
        Fetch {
            service,
            key: &self.key,
            id: self.place,
            overrides: self.overrides.as_deref(),
            headers,
            span,
            stale: None,
            level,
            interims: None,
            purges,
            trail: self.onward_trail(),
        }
    }

    fn onward_trail(&self) -> Option<Trail> {
        let Backend { config, tree, .. } = &*self.backend;
        let own = config.peering.relay.map(|_| &config[tree.own].name)?;
        Some(Trail {
            taker: self.trail.as_ref().map_or(own, |it| &it.taker).clone(),
            child: own.clone(),
        })
    }

    /// Whether it is for something that may not exist yet, so that an error must not be kept.
    pub fn is_speculative(&self) -> bool {
        self.received.contains_key("sec-purpose")
    }

    /// Whether it demands a younger copy, and is heeded. apt asks with `max-age=0` for files that must
    /// match each other, so a mere guess at a lifetime gives way.
    pub fn declines(&self, object: &Object, freshness: &Freshness) -> bool {
        let policy = &self.service().cache.policy;
        (self.received.contains_key(CACHE_CONTROL) || self.received.contains_key(PRAGMA))
            && !freshness.satisfies(&self.directives(), now())
            && (policy.honor_client_no_cache
                || is_guessed(&self.key, object.status, &object.headers, &self.policy()))
    }

    pub fn has_credentials(&self) -> bool {
        Credentials::of(&self.received) != Credentials::None
    }

    pub fn directives(&self) -> Directives {
        Directives::of_request(&self.received)
    }

    /// Whether it has conditions or a range.
    pub fn is_narrowed(&self) -> bool {
        NARROWING.iter().any(|name| self.received.contains_key(name))
    }

    pub fn is_authorized(&self) -> bool {
        self.received.contains_key(AUTHORIZATION)
    }

    pub fn is_head(&self) -> bool {
        matches!(self.requester, Requester::Client { is_head: true, .. })
    }

    pub fn is_from_client(&self) -> bool {
        matches!(self.requester, Requester::Client { .. })
    }

    pub fn is_from_peer(&self) -> bool {
        matches!(self.requester, Requester::Peer { .. })
    }

    pub fn is_detour(&self) -> bool {
        matches!(self.requester, Requester::Peer { detour: true, .. })
    }

    /// The level of a fill that this request starts.
    pub fn level(&self) -> Level {
        if self.is_detour() { Level::DETOUR } else { self.backend.level(self.place) }
    }

    /// Whether it may wait for a fill at `level`.
    pub fn may_wait_for(&self, level: Level) -> bool {
        match self.requester {
            Requester::Peer { detour: true, .. } => level == Level::DETOUR,
            Requester::Peer { level: own, .. } => level < own,
            _ => !self.directives().only_if_cached,
        }
    }

    pub fn may_start_fill(&self) -> bool {
        self.may_wait_for(self.level())
    }

    /// The whole slices to fetch first, given the length that the object last had.
    pub fn slices(&self, length: Option<u64>) -> Range<u64> {
        ByteRange::of_request(&self.received).map_or(0..END, |range| range.slices(length))
    }

    pub fn select(&self, object: &Object) -> Selection {
        match self.requester {
            Requester::Peer { has: Some(version), .. } if version == object.version => {
                Selection::NotModified
            }
            _ => object.select(&self.received),
        }
    }

    /// The bytes of `object` that the response holds.
    pub fn span(&self, object: &Object) -> Range<u64> {
        if self.is_head() { 0..0 } else { self.select(object).span(object.length) }
    }
}

pub fn partitioned(place: KeyId, partition: u64) -> KeyId {
    if partition == 0 {
        place
    } else {
        KeyId::from_parts([&place.as_bytes()[..], &partition.to_be_bytes()])
    }
}

impl RequestFields for CacheRequest {
    fn received(&self) -> &HeaderMap {
        &self.received
    }

    fn shared(&self) -> &HeaderMap {
        Self::shared(self)
    }
}
