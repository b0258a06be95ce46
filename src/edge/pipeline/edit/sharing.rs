//! How far an assembled page may be shared: no further than any of its parts.

use std::time::Duration;

use http::header::{AGE, CACHE_CONTROL, VARY};
use http::{HeaderMap, HeaderValue};

use crate::caching::directives::{Directives, delta_seconds};
use crate::caching::headers::{members, remove_where};
use crate::edge::pipeline::answer::Answer;

/// The lesser is the stricter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    Private,
    For(Duration),
}

impl Sharing {
    pub const UNLIMITED: Self = Self::For(Duration::MAX);

    /// What the part tells caches beyond this one.
    pub fn of(answer: &Answer) -> Self {
        let headers = answer.response.headers();
        let varies =
            members(headers, &VARY).any(|name| !name.eq_ignore_ascii_case(b"accept-encoding"));
        let told = Directives::general(headers);
        if answer.object.is_none() || varies || told.private || told.no_store {
            return Self::Private;
        }
        let age =
            headers.get(AGE).and_then(|age| delta_seconds(age.as_bytes())).unwrap_or_default();
        Self::For(told.max_age.filter(|_| !told.no_cache).unwrap_or_default().saturating_sub(age))
    }

    /// Puts it in place of all that the template said of its own lifetime and version.
    pub fn label(self, response: &mut HeaderMap) {
        remove_where(response, |name| {
            matches!(
                name.as_str(),
                "age"
                    | "expires"
                    | "etag"
                    | "last-modified"
                    | "cdn-cache-control"
                    | "surrogate-control"
                    | "content-encoding"
            )
        });
        let value = match self {
            Self::For(life) => HeaderValue::try_from(format!("max-age={}", life.as_secs())).ok(),
            Self::Private => None,
        };
        response
            .insert(CACHE_CONTROL, value.unwrap_or(HeaderValue::from_static("private, no-store")));
    }
}
