//! Asks an edge to fetch an object as a client's request would, and to keep it.

use serde::{Deserialize, Serialize};

/// POST a [`Prefetch`] here, on the edge's peer port. The [`Prefetched`] comes when the whole body
/// is in. An unknown service gets 404, and a transfer that fails 502 or 504, each with the reason.
pub const PATH: &str = "/v1/prefetch";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Prefetch {
    pub service: String,
    /// The path and query, as in the cache key.
    pub key: String,
    /// Picks the variant, where the origin compresses.
    #[serde(default)]
    pub accept_encoding: Option<String>,
    /// An edge that has just fetched it, which no directory may know yet.
    #[serde(default)]
    pub holder: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Prefetched {
    pub status: u16,
    pub bytes: u64,
    /// False if the response may not be stored, and then its body was not read.
    pub stored: bool,
    /// `memory`, `disk`, `stale`, `peer`, `origin` or `pass`.
    pub source: String,
}

/// POST an [`Ahead`] here. The answer is `null`, and comes at once.
pub const AHEAD_PATH: &str = "/v1/ahead";

/// One edge's word to another that a client is about to ask it for something.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ahead {
    pub service: String,
    pub key: String,
    pub method: crate::config::Prefetch,
    /// Rules go by it. The origin is not told.
    pub client: std::net::IpAddr,
    /// Those that pick a variant.
    pub fields: Vec<(String, String)>,
}
