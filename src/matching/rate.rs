//! A limit on one client's requests, by the generic cell rate algorithm.

use std::time::Duration;

/// A client that has rested may make all its `requests` at once, and earns them back evenly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rate {
    /// At least 1.
    pub requests: u32,
    pub per: Duration,
}

impl Rate {
    /// All that is kept of a client is when it will have `rested`. Returns the new such time, or how
    /// long the client must wait.
    pub fn spend(self, rested: Duration, now: Duration) -> Result<Duration, Duration> {
        let rested = rested.max(now) + self.per / self.requests;
        match rested.saturating_sub(now + self.per) {
            Duration::ZERO => Ok(rested),
            wait => Err(wait),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_gets_its_requests_and_the_next_comes_after_just_the_wait_that_was_named() {
        let (rate, now) =
            (Rate { requests: 3, per: Duration::from_secs(10) }, Duration::from_secs(100));
        let rested = (0..3).fold(Duration::ZERO, |rested, _| rate.spend(rested, now).unwrap());
        let wait = rate.spend(rested, now).unwrap_err();
        assert_eq!(wait.as_millis(), 3333);
        assert!(rate.spend(rested, now + wait - Duration::from_nanos(1)).is_err());
        assert!(rate.spend(rate.spend(rested, now + wait).unwrap(), now + wait).is_err());
    }
}
