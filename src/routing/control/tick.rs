//! The time since the last tick, and the windows that rates are averaged over.

use crate::placement::load::Window;

/// Seconds that a steady rate is averaged over.
pub const MEMORY: f64 = 2.0;

pub struct Tick {
    pub seconds: f64,
    pub redirects: Window,
    /// An answer is in use for its TTL, so answers are averaged over that.
    pub answers: Window,
}

impl Tick {
    /// Both are in seconds.
    pub fn new(seconds: f64, ttl: f64) -> Self {
        Self {
            seconds,
            redirects: Window::new(seconds, MEMORY),
            answers: Window::new(seconds, ttl.max(MEMORY)),
        }
    }
}
