//! An upstream's response, whether the origin's or a peer's.

use std::ops::Range;

use http::header::{CONTENT_RANGE, DATE, VIA};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::feed::Feed;
use super::wire;
use crate::caching::freshness::birth;
use crate::caching::headers::{remove_hop_by_hop, remove_where};
use crate::caching::range::{ContentRange, END};
use crate::caching::time::Time;
use crate::edge::clock::now;
use crate::edge::object::Version;
use crate::fleet::purge::Stamp;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub feed: Feed,
    /// From before it was asked for.
    pub stamp: Stamp,
    /// When its age was zero.
    pub born: Time,
    /// When it came into the fleet, as far as that is known.
    pub arrived: Time,
    /// The version that a peer knows it as. A peer gives none for what may not be shared.
    pub version: Option<Version>,
}

/// Which part of the whole body a reply holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Extent {
    pub span: Range<u64>,
    pub length: Option<u64>,
}

/// Leaves the fields of a response that are passed on, and adds this hop's.
pub(super) fn screen(headers: &mut HeaderMap, via: &HeaderValue) {
    remove_hop_by_hop(headers);
    remove_where(headers, wire::is_internal);
    headers.entry(DATE).or_insert_with(|| now().to_field());
    headers.append(VIA, via.clone());
}

impl Reply {
    /// From outside the fleet, to a request for `span` that went at the time `sent`.
    pub(super) fn of(
        response: Response<Feed>,
        span: &Range<u64>,
        stamp: Stamp,
        sent: Time,
    ) -> Self {
        let (head, feed) = response.into_parts();
        let (mut status, mut headers, arrived) = (head.status, head.headers, now());
        // Some send a part under a 200, and others the whole under the range that was asked for.
        if status == StatusCode::OK
            && let Some(part) = ContentRange::of_response(&headers)
        {
            match feed.remaining() == Some(part.length) || *span == (0..END) && part.is_whole() {
                true => drop(headers.remove(CONTENT_RANGE)),
                false => status = StatusCode::PARTIAL_CONTENT,
            }
        }
        let born = birth(&headers, sent, arrived);
        Self { status, headers, feed, stamp, born, arrived, version: None }
    }

    /// `None` for a 206 that does not say, or that contradicts itself.
    pub fn extent(&self) -> Option<Extent> {
        let stated = self.feed.remaining();
        if self.status != StatusCode::PARTIAL_CONTENT {
            return Some(Extent { span: 0..stated.unwrap_or(END), length: stated });
        }
        let ContentRange { span, length } = ContentRange::of_response(&self.headers)?;
        let consistent = stated.is_none_or(|stated| stated == span.end - span.start);
        consistent.then_some(Extent { span, length: Some(length) })
    }

    /// The status of the whole response, of which a 206 is a part.
    pub fn whole_status(&self) -> StatusCode {
        if self.status == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { self.status }
    }
}
