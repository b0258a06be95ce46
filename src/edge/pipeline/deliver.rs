//! Deliver: makes a response of an object or of an upstream's reply, by the request's conditions and
//! range.

use std::sync::Arc;

use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, Response, StatusCode};

use super::answer::Answer;
use super::content::{Content, Stream};
use super::outcome::{Forward, Outcome, Source};
use crate::caching::conditional::{make_not_modified, make_refusal};
use crate::caching::headers::{is_checksum, remove_where};
use crate::caching::range::{ByteRange, ContentRange, may_refuse_range};
use crate::caching::selection::Selection;
use crate::edge::clock::now;
use crate::edge::fill::{CacheRequest, Excerpt, Fills, Follow, Reader, Supplier};
use crate::edge::object::{Object, Place, unrange};
use crate::edge::store::Tier;
use crate::edge::upstream::{Failure, Reply};

/// The answer from `object`, if it needs no slice.
pub fn at_hand(request: &CacheRequest, object: &Arc<Object>, outcome: Outcome) -> Option<Answer> {
    let selection = request.select(object);
    let span = selection.span(object.length);
    let content = match &object.body {
        _ if span.is_empty() || request.is_head() => Content::default(),
        Place::Inline(body) => Content::Whole(body.slice(span.start as usize..span.end as usize)),
        Place::Slices(_) => return None,
    };
    Some(answer(object, &selection, content, outcome))
}

/// The answer from `object`, whose slices are stored, come with `follow`, or can be fetched.
pub async fn object(
    fills: &Fills,
    request: &Arc<CacheRequest>,
    object: &Arc<Object>,
    mut outcome: Outcome,
    follow: Option<Follow>,
) -> Result<Answer, Failure> {
    if let Some(answer) = at_hand(request, object, outcome) {
        return Ok(answer);
    }
    let (selection, shelf) = (request.select(object), object.shelf().ok_or(Failure::Gap)?);
    let span = selection.span(object.length);
    let mut reader = Reader::new(fills, request, object, shelf, span, follow);
    // Until the head is sent, a slice that cannot be had need not break the transfer.
    match reader.prime().await? {
        Some(Supplier::Store(Tier::Disk)) if outcome.source == Source::Memory => {
            outcome.source = Source::Disk;
        }
        Some(Supplier::Upstream(kind)) if outcome.forward.is_none() => {
            outcome = Outcome::forwarded(kind.into(), Forward::Partial);
        }
        _ => {}
    }
    Ok(answer(object, &selection, Stream::Slices(reader).into(), outcome))
}

/// The response from a reply that is for `request` alone, which may have asked for less than the
/// fill did. `None` if it lacks bytes that `request` needs.
pub fn reply(request: &CacheRequest, reply: Reply) -> Option<Response<Content>> {
    let extent = reply.extent()?;
    let Reply { mut status, mut headers, feed, .. } = reply;
    if request.is_from_peer() {
        return Some(selected(status, headers, &Selection::Whole, Stream::Feed(feed).into()));
    }
    if may_refuse_range(status) && range_may_fare_better(request, &headers) {
        return None;
    }
    unrange(&mut status, &mut headers);
    let feed = feed.for_one_client();
    let selection = Selection::of(&request.received, status, &headers, extent.length);
    let span = selection.span(extent.length);
    let content = if span.is_empty() || request.is_head() {
        Content::default()
    } else if span == extent.span {
        Stream::Feed(feed).into()
    } else if extent.span.start <= span.start && span.end <= extent.span.end {
        Stream::Excerpt(Excerpt::new(feed, extent.span, span)).into()
    } else {
        return None;
    };
    Some(selected(status, headers, &selection, content))
}

/// Whether the client's own range differs from the slices that were refused, and may be satisfiable.
fn range_may_fare_better(request: &CacheRequest, refusal: &HeaderMap) -> bool {
    ByteRange::of_request(&request.received).is_some_and(|range| {
        range != ByteRange::Span(range.slices(None))
            && ContentRange::length_of_refusal(refusal).is_none_or(|it| range.within(it).is_some())
    })
}

fn answer(
    object: &Arc<Object>,
    selection: &Selection,
    content: Content,
    outcome: Outcome,
) -> Answer {
    let mut response = selected(object.status, object.headers.clone(), selection, content);
    response.headers_mut().insert(AGE, object.terms.freshness.age(now()).as_secs().into());
    Answer { response, outcome, object: Some(object.clone()) }
}

/// Narrows the head of a whole response to `selection`.
fn selected(
    status: StatusCode,
    mut headers: HeaderMap,
    selection: &Selection,
    content: Content,
) -> Response<Content> {
    let status = match selection {
        Selection::Whole => status,
        Selection::NotModified => {
            make_not_modified(&mut headers);
            StatusCode::NOT_MODIFIED
        }
        Selection::PreconditionFailed => {
            make_refusal(&mut headers);
            StatusCode::PRECONDITION_FAILED
        }
        Selection::Part(part) if part.span.is_empty() => {
            make_refusal(&mut headers);
            headers.insert(CONTENT_RANGE, part.to_field());
            StatusCode::RANGE_NOT_SATISFIABLE
        }
        Selection::Part(part) => {
            if !part.is_whole() {
                remove_where(&mut headers, is_checksum);
            }
            headers.insert(CONTENT_RANGE, part.to_field());
            headers.insert(CONTENT_LENGTH, (part.span.end - part.span.start).into());
            StatusCode::PARTIAL_CONTENT
        }
    };
    let mut response = Response::new(content);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
