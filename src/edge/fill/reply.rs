//! An upstream's response, whether the origin's or a peer's.

use std::ops::Range;

use http::{HeaderMap, Response, StatusCode};

use super::cursor::{Cursor, Excerpt};
use super::{Feed, Upstream};
use crate::caching::range::{ContentRange, END};
use crate::caching::selection::Selection;
use crate::caching::time::Time;
use crate::edge::answer;
use crate::edge::content::{Chunks, Content};
use crate::edge::failure::Failure;
use crate::edge::object::{Version, unrange};
use crate::edge::outcome::Source;
use crate::edge::want::{Asker, Want};
use crate::fleet::purge::Stamp;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub feed: Feed,
    /// From before it was asked for.
    pub stamp: Stamp,
    /// When its age was zero.
    pub born: Time,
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
    pub fn source(&self) -> Source {
        if self.feed.upstream == Upstream::Origin { Source::Origin } else { Source::Peer }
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

    /// Makes an unshared reply the response to `want`, which may have asked for less than the fill
    /// did. Fails if it lacks bytes that `want` needs.
    pub fn into_response(self, want: &Want) -> Result<Response<Content>, Failure> {
        let extent = self.extent().ok_or(Failure::Gap)?;
        let Self { mut status, mut headers, feed, .. } = self;
        if want.is_peer() {
            return Ok(answer::selected(status, headers, &Selection::Whole, feed.into_content()));
        }
        unrange(&mut status, &mut headers);
        let selection = Selection::of(&want.narrowing, status, &headers, extent.length);
        let span = selection.span(extent.length);
        let content = if span.is_empty() || want.asker == Asker::Head {
            Content::default()
        } else if span == extent.span {
            feed.into_content()
        } else if extent.span.start <= span.start && span.end <= extent.span.end {
            Excerpt { cursor: Cursor::new(feed, extent.span), span }.into_content()
        } else {
            return Err(Failure::Gap);
        };
        Ok(answer::selected(status, headers, &selection, content))
    }
}
