//! A fleet of real processes on its own loopback network, with a client and an origin for it.

mod browser;
mod cdn;
mod certificate;
mod client;
pub mod dns;
mod metrics;
mod network;
mod origin;
mod process;
mod relay;
mod resolver;
mod site;
pub mod veth;

use std::time::{Duration, Instant};

pub use browser::Browser;
pub use cdn::{Cdn, ZONE};
pub use client::{Fetch, Reply, assert_full, get};
pub use metrics::Metrics;
pub use network::Network;
pub use nix::sys::signal::Signal;
pub use origin::{Origin, noise, reply};
pub use process::{Output, Process, run, waypost};
pub use relay::Relay;
pub use resolver::Resolver;
pub use site::{Mood, Site};

/// Far above what anything needs, so that only a fault reaches it, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds, and fails the test if it never does.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
