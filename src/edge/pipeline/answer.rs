//! What the stages make of a request.

use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::BodyExt;

use super::content::{Content, Stream};
use super::outcome::{Forward, Outcome, Source};
use crate::caching::headers::whole_number;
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

    /// Puts the body through `filter`, which gets each chunk and then `None`.
    pub fn filter(&mut self, mut filter: impl FnMut(Option<Bytes>) -> Bytes + Send + 'static) {
        let mut left =
            self.response.headers().get(CONTENT_LENGTH).and_then(|it| whole_number(it.as_bytes()));
        let body = self.response.body_mut();
        if let Content::Whole(bytes) = body {
            left = Some(bytes.len() as u64);
        }
        // Nobody asks a body of known length for more than its last byte.
        let mut step = move |chunk: Option<Bytes>| {
            let Some(chunk) = chunk else {
                return if left == Some(0) { Bytes::new() } else { filter(None) };
            };
            left = left.map(|left| left.saturating_sub(chunk.len() as u64));
            let (output, end) =
                (filter(Some(chunk)), if left == Some(0) { filter(None) } else { Bytes::new() });
            if end.is_empty() { output } else { [output, end].concat().into() }
        };
        *body = match std::mem::take(body) {
            Content::Whole(bytes) => Content::Whole(step(Some(bytes))),
            other => {
                let chunks = other.into_data_stream().map_ok(Some).chain(stream::iter([Ok(None)]));
                Stream::Made(
                    chunks.map_ok(step).try_filter(|chunk| ready(!chunk.is_empty())).boxed(),
                )
                .into()
            }
        };
    }

    pub fn failed(failure: &Failure, forward: Forward) -> Self {
        let (status, reason) = failure.public();
        Self { outcome: Outcome::forwarded(Source::Error, forward), ..Self::error(status, reason) }
    }
}
