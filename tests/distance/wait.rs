//! Waits that end with the reason why a condition did not hold.

use std::time::{Duration, Instant};

use anyhow::Result;

const PATIENCE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(100);

/// Twice what a router takes to hold a silent node to be down.
pub const STEADY: Duration = Duration::from_secs(6);

pub async fn until(what: &str, check: impl AsyncFnMut() -> Result<()>) {
    until_it_lasts(what, Duration::ZERO, check).await;
}

/// Waits until `check` has passed for `span` on end.
pub async fn until_it_lasts(
    what: &str,
    span: Duration,
    mut check: impl AsyncFnMut() -> Result<()>,
) {
    let start = Instant::now();
    let mut since = None;
    loop {
        match check().await {
            Ok(()) if since.get_or_insert_with(Instant::now).elapsed() >= span => return,
            Ok(()) => {}
            Err(error) => {
                assert!(start.elapsed() < PATIENCE, "timed out waiting until {what}: {error:#}");
                since = None;
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// Fails as soon as `check` does.
pub async fn throughout(span: Duration, mut check: impl AsyncFnMut() -> Result<()>) {
    let start = Instant::now();
    while start.elapsed() < span {
        check().await.unwrap_or_else(|error| panic!("after {:.1?}: {error:#}", start.elapsed()));
        tokio::time::sleep(PAUSE).await;
    }
}
