//! When an edge is full.

use super::Traffic;

/// An edge's `capacity` and `bandwidth`, as the share of it that one request and one byte take.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Limits(Traffic);

impl Limits {
    pub fn new(capacity: Option<u32>, bandwidth: Option<u64>) -> Self {
        Self(Traffic {
            requests: capacity.map_or(0.0, |limit| f64::from(limit).recip()),
            bytes: bandwidth.map_or(0.0, |limit| (limit.max(1) as f64).recip()),
        })
    }

    /// Whether there is any limit. An edge without one is never full.
    pub fn exist(self) -> bool {
        self != Self::default()
    }

    /// The lower of each limit.
    pub fn tightest(self, Self(other): Self) -> Self {
        Self(Traffic {
            requests: self.0.requests.max(other.requests),
            bytes: self.0.bytes.max(other.bytes),
        })
    }

    /// How full `traffic` makes the edge, where 1 is full.
    pub fn load(self, traffic: Traffic) -> f64 {
        (traffic.requests * self.0.requests).max(traffic.bytes * self.0.bytes)
    }

    /// How many times `more` fits on top of `present` before the load reaches `level`.
    pub fn fit(self, present: Traffic, more: Traffic, level: f64) -> f64 {
        let fit = |cost: f64, present: f64, more: f64| match cost * more {
            0.0 => f64::INFINITY,
            more => (level - cost * present).max(0.0) / more,
        };
        let requests = fit(self.0.requests, present.requests, more.requests);
        requests.min(fit(self.0.bytes, present.bytes, more.bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_is_the_higher_of_requests_and_bytes() {
        let traffic = Traffic { requests: 32.0, bytes: 512.0 };
        assert_eq!(Limits::new(Some(128), Some(1024)).load(traffic), 0.5);
        assert_eq!(Limits::new(Some(128), None).load(traffic), 0.25);
        assert_eq!(Limits::new(Some(128), Some(1024)).fit(traffic, traffic, 0.75), 0.5);
        assert_eq!(Limits::new(None, None).fit(traffic, traffic, 0.75), f64::INFINITY);
    }
}
