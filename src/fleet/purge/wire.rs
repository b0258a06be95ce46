//! The poll, by which a node reads a router's log, acknowledges it and renews its leases.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::log::{Mark, Page};
use super::position::Seen;
use crate::fleet::Client;

pub const POLL_PATH: &str = "/purge/v1/poll";
/// Takes purges from an edge.
pub const SUBMIT_PATH: &str = "/purge/v1/submit";
/// The longest that a router keeps a poll open while it has nothing to say.
pub const MAX_HOLD: Duration = Duration::from_secs(1);
pub const PAGE_WEIGHT: usize = 256 << 10;
const REPLY_WITHIN: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Poll {
    pub node: Arc<str>,
    /// What the node has applied.
    pub seen: Seen,
    /// The mark of the last purge that it has of the polled router.
    pub mark: Option<Mark>,
    pub hold_ms: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    #[serde(flatten)]
    pub page: Page,
    /// The edges that this router holds to be down or drained.
    pub unavailable: BTreeSet<String>,
}

impl Poll {
    pub fn hold(&self) -> Duration {
        Duration::from_millis(self.hold_ms).min(MAX_HOLD)
    }

    pub async fn send(&self, client: &Client, router: SocketAddr) -> anyhow::Result<Reply> {
        Ok(client.call(router, POLL_PATH, self, self.hold() + REPLY_WITHIN).await?)
    }
}
