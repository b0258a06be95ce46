//! What the stages make of a request.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::content::Content;
use super::outcome::{Forward, Outcome, Source};
use crate::edge::object::Object;
use crate::edge::upstream::Failure;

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

    /// Something that the edge has made itself.
    pub fn made(kind: &'static str, body: Bytes) -> Self {
        let response = Response::new(Content::Whole(body));
        Self { response, outcome: Outcome::local(Source::Rule), object: None }
            .with(CONTENT_TYPE, HeaderValue::from_static(kind))
    }

    pub fn redirect(status: StatusCode, location: HeaderValue) -> Self {
        let mut response = Response::new(Content::default());
        *response.status_mut() = status;
        response.headers_mut().extend([(LOCATION, location), (CONTENT_LENGTH, 0.into())]);
        Self { response, outcome: Outcome::local(Source::Rule), object: None }
    }

    /// A refusal that the operator asked for.
    pub fn by_rule(status: StatusCode, reason: &str) -> Self {
        Self { outcome: Outcome::local(Source::Rule), ..Self::error(status, reason) }
    }

    pub fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.response.headers_mut().insert(name, value);
        self
    }

    pub fn failed(failure: &Failure, forward: Forward) -> Self {
        let (status, reason) = failure.public();
        Self { outcome: Outcome::forwarded(Source::Error, forward), ..Self::error(status, reason) }
    }
}
