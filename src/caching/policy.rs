//! What an operator may change about caching, for one service.

use std::time::Duration;

use crate::pattern::Pattern;

/// A service's caching settings.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// For successes with no freshness information and no `Last-Modified`.
    pub default_ttl: Duration,
    /// For errors with no freshness information.
    pub error_ttl: Duration,
    /// How long past its lifetime a copy may stand in for an origin that cannot be reached.
    pub max_stale: Duration,
    /// The first that matches takes the place of the origin's lifetime.
    pub ttl_overrides: Vec<TtlOverride>,
    pub store_set_cookie: bool,
    /// Whether a request's `no-cache`, `max-age` and `min-fresh` can force a trip to the origin.
    pub honor_client_no_cache: bool,
}

/// A lifetime for the paths that match a pattern.
#[derive(Clone, Debug, PartialEq)]
pub struct TtlOverride {
    pub pattern: Pattern,
    pub ttl: Duration,
}

impl Policy {
    /// The same, with one lifetime for every path.
    pub fn with_ttl(&self, ttl: Duration) -> Self {
        Self { ttl_overrides: vec![TtlOverride { pattern: "*".into(), ttl }], ..*self }
    }

    /// The lifetime that the operator set for this path and query, if any.
    pub fn ttl_override(&self, key: &str) -> Option<Duration> {
        let path = key.split_once('?').map_or(key, |(path, _)| path);
        self.ttl_overrides
            .iter()
            .find(|rule| rule.pattern.matches(path.as_bytes()))
            .map(|rule| rule.ttl)
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            default_ttl: Duration::ZERO,
            error_ttl: Duration::ZERO,
            max_stale: Duration::from_hours(24),
            ttl_overrides: Vec::new(),
            store_set_cookie: false,
            honor_client_no_cache: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_override_wins_and_the_query_cannot_match() {
        let rule = |pattern: &str, seconds| TtlOverride {
            pattern: pattern.into(),
            ttl: Duration::from_secs(seconds),
        };
        let ttl_overrides = vec![rule("*.css", 1), rule("/a/*", 2)];
        let policy = Policy { ttl_overrides, ..Policy::default() };
        assert_eq!(policy.ttl_override("/a/b.css?v=1"), Some(Duration::from_secs(1)));
        assert_eq!(policy.ttl_override("/account?x=.css"), None);
    }
}
