//! An upstream's response, whether the origin's or a peer's.

use std::ops::Range;

use http::{HeaderMap, StatusCode};

use super::feed::Feed;
use crate::caching::range::{ContentRange, END};
use crate::caching::time::Time;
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

impl Reply {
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
