//! Builds the responses that an edge sends.

use std::sync::Arc;

use http::header::{AGE, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::content::Content;
use super::failure::Failure;
use super::object::Object;
use super::outcome::{Forward, Outcome, Source};
use crate::caching::conditional::not_modified_fields;
use crate::caching::selection::Selection;
use crate::caching::time::Time;

pub struct Answer {
    pub response: Response<Content>,
    pub outcome: Outcome,
    /// What the response was made from, if it may be shared.
    pub object: Option<Arc<Object>>,
}

impl Answer {
    /// The edge's own word on why it has nothing better.
    pub fn error(status: StatusCode, reason: impl std::fmt::Display) -> Self {
        let text = format!("{reason}\n");
        let length = text.len().into();
        let mut response = Response::new(Content::Whole(text.into()));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_LENGTH, length);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Self { response, outcome: Outcome::local(Source::Error), object: None }
    }

    pub fn failed(failure: &Failure, forward: Forward) -> Self {
        let (status, reason) = failure.public();
        Self { outcome: Outcome::forwarded(Source::Error, forward), ..Self::error(status, reason) }
    }
}

/// The response that gives the `selection` of a shared object. `content` has its bytes.
pub fn from_object(
    object: &Object,
    selection: &Selection,
    content: Content,
    now: Time,
) -> Response<Content> {
    let mut response = selected(object.status, object.headers.clone(), selection, content);
    response.headers_mut().insert(AGE, object.terms.freshness.age(now).as_secs().into());
    response
}

/// Narrows the head of a whole response to `selection`.
pub fn selected(
    status: StatusCode,
    mut headers: HeaderMap,
    selection: &Selection,
    content: Content,
) -> Response<Content> {
    let (status, headers) = match selection {
        Selection::Whole => (status, headers),
        Selection::NotModified => (StatusCode::NOT_MODIFIED, not_modified_fields(&headers)),
        // These two have none of the object's lifetime, or a cache further on might keep them.
        Selection::PreconditionFailed => (StatusCode::PRECONDITION_FAILED, HeaderMap::new()),
        Selection::Part(part) if part.span.is_empty() => {
            let headers = HeaderMap::from_iter([(CONTENT_RANGE, part.to_field())]);
            (StatusCode::RANGE_NOT_SATISFIABLE, headers)
        }
        Selection::Part(part) => {
            headers.insert(CONTENT_RANGE, part.to_field());
            headers.insert(CONTENT_LENGTH, (part.span.end - part.span.start).into());
            (StatusCode::PARTIAL_CONTENT, headers)
        }
    };
    let mut response = Response::new(content);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
