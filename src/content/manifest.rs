//! Tells the manifests of adaptive streams from other responses.

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use crate::caching::personal::has_type;

/// A longer one goes through unread.
pub const MAX_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Manifest {
    Hls,
    Dash,
}

impl Manifest {
    /// By its type or its name, since buckets seldom know the types.
    pub fn of(key: &str, response: &HeaderMap) -> Option<Self> {
        let extension = key.split('?').next()?.rsplit('.').next()?;
        let is = |name: &str, types: &[&str]| {
            extension.eq_ignore_ascii_case(name) || has_type(response, types)
        };
        if response.contains_key(CONTENT_ENCODING) {
            None
        } else if is(
            "m3u8",
            &["application/vnd.apple.mpegurl", "application/x-mpegurl", "audio/mpegurl"],
        ) {
            Some(Self::Hls)
        } else {
            is("mpd", &["application/dash+xml"]).then_some(Self::Dash)
        }
    }
}
