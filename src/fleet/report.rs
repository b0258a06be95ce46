//! What an edge tells a router about itself. Answering is also how it shows that it is up.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::rollout::Stamp;
use crate::placement::load::Usage;

/// Routers POST here, on the edge's peer port, and get a [`Report`].
pub const PATH: &str = "/v1/report";
/// How often each router asks.
pub const INTERVAL: Duration = Duration::from_millis(250);

/// Unknown fields are ignored and missing ones are zero, so that releases can mix in a fleet.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The edge's name, which shows when an address leads to the wrong node.
    pub name: String,
    /// It is shutting down: it still serves, but wants no new clients.
    pub leaving: bool,
    pub usage: Usage,
    /// Since it started.
    pub hits: u64,
    /// Since it started.
    pub misses: u64,
    /// The names of the services whose origin it cannot reach.
    pub origins_down: Vec<String>,
    /// Its least round trip to each region, by the region's name, in microseconds.
    pub round_trips: BTreeMap<String, u32>,
    pub stamp: Option<Stamp>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_from_another_release_is_read() {
        let text = r#"{"name": "fra1", "hits": 3, "new": [1], "usage": {"newer": true}}"#;
        let expected = Report { name: "fra1".into(), hits: 3, ..Report::default() };
        assert_eq!(serde_json::from_str::<Report>(text).unwrap(), expected);
    }
}
