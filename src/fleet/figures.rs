//! What an edge tells a router of one service, when an operator looks at that service's page.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Routers POST a service's name here, on the edge's peer port, and get its [`Figures`].
pub const PATH: &str = "/v1/service";

/// Counts are since the edge started.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub bytes: u64,
    pub statuses: BTreeMap<String, u64>,
    pub origin_responses: u64,
    /// The sum of the times to their heads.
    pub origin_seconds: f64,
    /// By URL, whether the server is well.
    pub origins: BTreeMap<String, bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub top_urls: Vec<TopUrl>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TopUrl {
    /// With its query, and cut at 1,000 bytes.
    pub path: String,
    pub requests_per_second: f64,
}
