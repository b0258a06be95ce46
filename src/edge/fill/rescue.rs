//! Finishes a download whose object has another validator now.
//!
//! That is mostly the same file on another server behind the origin's name. The new version is
//! fetched from where the download began. If it has the bytes sent so far, the client gets the rest
//! of it, and so all of one version.

use std::ops::Range;

use crc32fast::Hasher;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, IF_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE};

use super::context::Context;
use super::cursor::Cursor;
use super::request::CacheRequest;
use crate::caching::range::SLICE;
use crate::edge::object::Object;
use crate::edge::upstream::Reply;

/// What a client has been sent.
pub struct Sent {
    /// Bytes from the store, which can be summed if the need arises. Hits thus pay nothing.
    stored: Range<u64>,
    /// Of all that followed.
    checksum: Hasher,
    end: u64,
}

impl Sent {
    /// `None` if `request` has more of one particular version, or will join this part to others.
    pub fn new(request: &CacheRequest, object: &Object, stored: Range<u64>) -> Option<Self> {
        let pinned = [IF_RANGE, IF_MATCH, IF_UNMODIFIED_SINCE]
            .iter()
            .any(|it| request.received.contains_key(it));
        (request.is_from_client() && !pinned && object.is_resumable()).then(|| Self {
            end: stored.end,
            stored,
            checksum: Hasher::new(),
        })
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.checksum.update(bytes);
        self.end += bytes.len() as u64;
    }

    /// A transfer that stands where the client does, and goes on to `until`.
    pub async fn rescue(
        self,
        context: &Context,
        request: &CacheRequest,
        object: &Object,
        until: u64,
    ) -> Option<Cursor> {
        let (start, mut ours) = (self.stored.start, Hasher::new());
        let mut offset = start;
        while offset < self.stored.end {
            let (slice, _) = context.cache.slice(request.id, object.shelf()?, offset).await?;
            let rest = slice.get((offset % SLICE) as usize..).filter(|rest| !rest.is_empty())?;
            let part = &rest[..(self.stored.end - offset).min(rest.len() as u64) as usize];
            ours.update(part);
            offset += part.len() as u64;
        }
        ours.combine(&self.checksum);

        let fetch = request.fetch(start..until, request.level(), &context.purges);
        let reply = context.upstreams.route(&request.backend, true).open(&fetch).await.ok()?;
        let held = reply.extent().filter(|_| is_alike(object, &reply))?.span;
        if held.start > start || held.end < until {
            return None;
        }
        let (mut cursor, mut theirs) = (Cursor::new(reply.feed, held), Hasher::new());
        cursor.skip_to(start, |_| {}).await.ok()?;
        cursor.skip_to(self.end, |bytes| theirs.update(bytes)).await.ok()?;
        (theirs.finalize() == ours.finalize()).then_some(cursor)
    }
}

/// Whether `reply` could be the same file as `object`, whatever their validators say.
pub fn is_alike(object: &Object, reply: &Reply) -> bool {
    reply.whole_status() == StatusCode::OK
        && reply.extent().is_some_and(|extent| extent.length == object.length)
        && reply.headers.get(CONTENT_ENCODING) == object.headers.get(CONTENT_ENCODING)
}
