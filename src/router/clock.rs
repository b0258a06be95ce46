//! The wall clock, for what routers compare with each other.

use std::time::UNIX_EPOCH;

pub fn unix_millis() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
