//! What every upstream does: "send me these bytes".

use std::ops::Range;

use futures_util::future::BoxFuture;
use http::HeaderMap;
use http::header::RANGE;

use super::failure::Failure;
use super::interim::InterimSink;
use super::overrides::Overrides;
use super::reply::Reply;
use super::tree::Level;
use super::wire::Trail;
use crate::caching::range::{END, range_field};
use crate::config::Service;
use crate::edge::object::Object;
use crate::fleet::purge::Follower;
use crate::placement::KeyId;

pub trait Upstream: Send + Sync {
    /// Returns once the head is in. `None` if it is well, and declines.
    fn fetch<'a>(&'a self, fetch: &'a Fetch) -> BoxFuture<'a, Result<Option<Reply>, Failure>>;
}

/// A GET for some of an object.
pub struct Fetch<'a> {
    pub service: &'a Service,
    pub key: &'a str,
    /// What placement knows it by.
    pub id: KeyId,
    /// As the origin is to get them, with no range and no conditions.
    pub headers: &'a HeaderMap,
    pub overrides: Option<&'a Overrides>,
    pub span: Range<u64>,
    /// With this, the answer may be a 304.
    pub stale: Option<&'a Object>,
    pub level: Level,
    /// Under `peering.relay`.
    pub trail: Option<Trail>,
    pub interims: Option<&'a InterimSink>,
    /// Stamps the reply, as of just before it is asked for.
    pub purges: &'a Follower,
}

impl Fetch<'_> {
    /// The fields that ask for `span`.
    pub(super) fn headers_for(&self, span: &Range<u64>) -> HeaderMap {
        let mut headers = self.headers.clone();
        if *span != (0..END) {
            headers.insert(RANGE, range_field(span));
        }
        headers
    }
}
