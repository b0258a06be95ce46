//! A response that may be shared, in the form in which it is stored and served.

use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, AGE, CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::version::Version;
use crate::caching::freshness::Freshness;
use crate::caching::headers::{is_checksum, remove_where};
use crate::caching::range::ContentRange;
use crate::caching::selection::Selection;
use crate::caching::storable::Terms;
use crate::caching::vary::{Variant, Vary};
use crate::edge::clock::now;
use crate::edge::store::DigestKey;
use crate::fleet::purge::{Follower, Stamp, Verdict};

static TAG_FIELDS: [HeaderName; 2] =
    [HeaderName::from_static("surrogate-key"), HeaderName::from_static("cache-tag")];

#[derive(Clone, Debug)]
pub struct Object {
    pub service: Box<str>,
    /// The path and query. SHA-1 has known collisions, so a lookup compares this too.
    pub key: Box<str>,
    pub digest_key: DigestKey,
    pub status: StatusCode,
    /// Ready to send, but for `Age`. See [`prepare`].
    pub headers: HeaderMap,
    pub terms: Terms,
    pub variant: Variant,
    pub stamp: Stamp,
    pub version: Version,
    /// `None` only while a body of unknown length is arriving.
    pub length: Option<u64>,
    pub body: Place,
    /// Lasts as long as the bytes do, through revalidations. Their compressed forms are kept under it.
    pub body_id: Shelf,
}

/// Where a body's bytes are.
#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// With the head, for bodies of one slice at most: a hit then takes one lookup.
    Inline(Bytes),
    Slices(Shelf),
}

/// This edge's name for one set of slices. It is random, and not the [`Version`], so that after a
/// purge the old slices are out of reach even if the origin sends the same validators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shelf(pub u64);

/// A request's fields.
pub trait RequestFields: Sync {
    fn received(&self) -> &HeaderMap;

    /// As the origin would get them, which takes longer.
    fn shared(&self) -> &HeaderMap;

    /// A response varies by what the origin was sent, whatever the client claimed.
    fn for_vary(&self, vary: &Vary) -> &HeaderMap {
        if vary.names_other_fields() { self.shared() } else { self.received() }
    }
}

impl Object {
    /// Whether this is the variant for `request`, and may be shown to it.
    pub fn answers(&self, request: &impl RequestFields) -> bool {
        let vary = &self.terms.vary;
        vary.matches(&self.variant, &self.headers, request.for_vary(vary))
            && self.terms.admits(request.received())
    }

    pub fn select(&self, request: &HeaderMap) -> Selection {
        Selection::of(request, self.status, &self.headers, self.length)
    }

    /// Whether any slice can be fetched later, with proof that it belongs to this body.
    pub fn is_resumable(&self) -> bool {
        self.version.is_strong() && self.length.is_some()
    }

    pub fn shelf(&self) -> Option<Shelf> {
        match self.body {
            Place::Inline(_) => None,
            Place::Slices(shelf) => Some(shelf),
        }
    }

    /// The words by which a purge may name it.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        tags(&self.headers)
    }

    pub fn verdict(&self, purges: &Follower) -> Verdict {
        purges.verdict(&self.service, &self.key, self.tags(), self.stamp)
    }

    /// [`Self::verdict`], and also whether this edge may have missed a purge.
    pub async fn standing(&self, purges: &Follower, lease: Option<Duration>) -> Verdict {
        purges.at_best(self.stamp, lease).await.max(self.verdict(purges))
    }

    /// Its freshness as a verdict leaves it. `None` if it is gone.
    pub fn freshness_after(&self, verdict: Verdict) -> Option<Freshness> {
        match verdict {
            Verdict::Intact => Some(self.terms.freshness),
            Verdict::Soft => Some(self.terms.freshness.expired(now())),
            Verdict::Doubted => Some(Freshness::default()),
            Verdict::Purged => None,
        }
    }

    /// The same, once its body has turned out to be `length` long.
    pub fn completed(&self, length: u64, body: Place) -> Self {
        let mut whole = Self { length: Some(length), body, ..self.clone() };
        if self.length.is_none() {
            whole.headers = prepare(whole.headers, self.status, Some(length));
        }
        whole
    }
}

pub fn tags(response: &HeaderMap) -> impl Iterator<Item = &str> {
    let lines = TAG_FIELDS.iter().flat_map(|name| response.get_all(name));
    let words = lines.flat_map(|line| line.as_bytes().split(|byte| b" \t,".contains(byte)));
    words.filter(|word| !word.is_empty()).filter_map(|word| str::from_utf8(word).ok())
}

/// Makes the fields those of the whole response, and copies them out of the connection's buffer,
/// all of which they would otherwise keep alive.
pub fn prepare(mut headers: HeaderMap, status: StatusCode, length: Option<u64>) -> HeaderMap {
    headers.remove(AGE);
    match length.filter(|_| status != StatusCode::NO_CONTENT) {
        Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
        None => headers.remove(CONTENT_LENGTH),
    };
    if status == StatusCode::OK && length.is_some() {
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    let values: Vec<_> = headers.values().map(HeaderValue::as_bytes).collect();
    let mut values = Bytes::from(values.concat());
    let fields = headers.iter().filter_map(|(name, value)| {
        Some((name.clone(), HeaderValue::from_maybe_shared(values.split_to(value.len())).ok()?))
    });
    compact(headers.keys_len(), fields)
}

/// The fields of a 206 as those of the 200 that it is part of.
pub fn unrange(status: &mut StatusCode, headers: &mut HeaderMap) {
    if *status == StatusCode::PARTIAL_CONTENT {
        *status = StatusCode::OK;
        if ContentRange::of_response(headers).is_none_or(|part| !part.is_whole()) {
            remove_where(headers, is_checksum);
        }
        headers.remove(CONTENT_RANGE);
    }
}

/// A map whose index has room for the fields that each response adds, and which has no other slack.
pub(super) fn compact(
    names: usize,
    fields: impl IntoIterator<Item = (HeaderName, HeaderValue)>,
) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(names + 3);
    for (name, value) in fields {
        headers.append(name, value);
    }
    headers.clone()
}
