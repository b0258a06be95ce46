//! Signs that a response was made for one visitor.
//!
//! Applications often answer by a cookie and say no more than `no-cache`, or nothing at all. That is
//! harmless until an operator gives such a page a lifetime.

use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_TYPE};

/// What a request shows of who sent it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Credentials {
    None,
    /// A cookie or a key, of which HTTP's caching rules know nothing.
    Session,
    Authorization,
}

impl Credentials {
    pub fn of(request: &HeaderMap) -> Self {
        let is_session = |name: &str| {
            name == "cookie"
                || [
                    "token",
                    "api-key",
                    "apikey",
                    "session",
                    "session-id",
                    "jwt-assertion",
                    "authorization",
                ]
                .iter()
                .any(|ending| name.ends_with(ending))
        };
        // Players send these with every request, only to tie log lines together.
        let is_playback = |name| matches!(name, "x-playback-session-id" | "cmcd-session");
        if request.contains_key(AUTHORIZATION) {
            Self::Authorization
        } else if request
            .keys()
            .map(|name| name.as_str())
            .any(|it| is_session(it) && !is_playback(it))
        {
            Self::Session
        } else {
            Self::None
        }
    }
}

/// Whether its type is that of a file, and not of a page or of an API's answer.
pub fn is_asset(response: &HeaderMap) -> bool {
    const TYPES: [&str; 14] = [
        "image/",
        "video/",
        "audio/",
        "font/",
        "text/css",
        "text/javascript",
        "text/vtt",
        "application/javascript",
        "application/x-javascript",
        "application/wasm",
        "application/font-",
        "application/vnd.apple.mpegurl",
        "application/x-mpegurl",
        "application/dash+xml",
    ];
    has_type(response, &TYPES)
}

/// Whether its `Content-Type` starts with one of `types`.
pub fn has_type(response: &HeaderMap, types: &[&str]) -> bool {
    let found = response.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let starts = |it: &&str| {
        found.get(..it.len()).is_some_and(|start| start.eq_ignore_ascii_case(it.as_bytes()))
    };
    types.iter().any(starts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    #[test]
    fn cookies_and_keys_are_sessions() {
        for line in ["cookie: a=b", "x-api-key: k", "private-token: t", "x-auth-token: t"] {
            assert_eq!(Credentials::of(&fields(&[line])), Credentials::Session, "{line}");
        }
        assert_eq!(
            Credentials::of(&fields(&["accept: */*", "x-playback-session-id: 1"])),
            Credentials::None
        );
    }
}
