//! Whether a response may be stored and shared, and for how long (RFC 9111, sections 3 and 4.2).

use std::time::Duration;

use http::header::{DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::directives::Directives;
use super::freshness::Freshness;
use super::policy::Policy;
use super::time::Time;
use super::vary::Vary;

/// The heuristic gives a tenth of the time since the last change, up to this.
const LONGEST_HEURISTIC: Duration = Duration::from_hours(24);

/// A whole response to a GET. A 206 is judged as the 200 that it is part of.
pub struct Candidate<'a> {
    /// The path and query.
    pub key: &'a str,
    /// The request had `Authorization`.
    pub authorized: bool,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub born: Time,
}

/// The terms on which a response may be stored.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub freshness: Freshness,
    pub vary: Vary,
    /// The origin said outright that it may be shared, so it serves requests with credentials too.
    pub public: bool,
}

impl Candidate<'_> {
    /// `None` if the response belongs to the client that asked, or could never be used again.
    pub fn terms(&self, policy: &Policy) -> Option<Terms> {
        let directives = Directives::of_response(self.headers);
        let public =
            directives.public || directives.must_revalidate || directives.s_maxage.is_some();
        let refused = match directives.must_understand {
            true => self.status.canonical_reason().is_none(),
            false => directives.no_store,
        };
        if refused
            || directives.private
            || (self.authorized && !public)
            || (self.headers.contains_key(SET_COOKIE) && !policy.store_set_cookie)
            // These answer something in one request that the key does not hold.
            || matches!(self.status.as_u16(), ..200 | 206 | 304 | 412 | 416 | 428 | 429 | 431 | 511)
        {
            return None;
        }
        let vary = Vary::of_response(self.headers)?;
        let freshness = self.freshness(&directives, policy)?;
        let useful = freshness.is_reusable()
            || !freshness.if_error.is_zero()
            || self.headers.contains_key(ETAG)
            || self.headers.contains_key(LAST_MODIFIED);
        useful.then_some(Terms { freshness, vary, public })
    }

    fn freshness(&self, directives: &Directives, policy: &Policy) -> Option<Freshness> {
        let overridden = policy
            .ttl_override(self.key)
            .filter(|_| self.is_cacheable_by_default() && !self.is_error());
        let lifetime = overridden
            .or_else(|| self.stated_lifetime(directives))
            .or_else(|| self.assumed_lifetime(directives, policy))?;
        let strict = Freshness { born: self.born, ..Freshness::default() };
        if directives.no_cache && overridden.is_none() {
            return Some(strict);
        }
        if directives.must_revalidate || directives.proxy_revalidate {
            return Some(Freshness { lifetime, ..strict });
        }
        // `s-maxage` forbids stale use unless the origin grants it by name. A response that was
        // never fresh may be one user's page, which an outage must not show to another.
        let unasked = directives.s_maxage.is_none() && !lifetime.is_zero() && !self.is_error();
        let unasked = if unasked { policy.max_stale } else { Duration::ZERO };
        Some(Freshness {
            born: self.born,
            lifetime,
            while_revalidating: directives.stale_while_revalidate.unwrap_or_default(),
            if_error: directives.stale_if_error.unwrap_or_default(),
            if_unreachable: directives.stale_if_error.unwrap_or(unasked),
        })
    }

    fn stated_lifetime(&self, directives: &Directives) -> Option<Duration> {
        directives.s_maxage.or(directives.max_age).or_else(|| {
            let expires = self.headers.get(EXPIRES).filter(|_| !directives.targeted)?;
            Some(Time::parse(expires).map_or(Duration::ZERO, |it| it.since(self.date())))
        })
    }

    fn assumed_lifetime(&self, directives: &Directives, policy: &Policy) -> Option<Duration> {
        let same_for_all = matches!(self.status.as_u16(), 404 | 405 | 410 | 414 | 500..=504);
        if same_for_all && !policy.error_ttl.is_zero() {
            return Some(policy.error_ttl);
        }
        if !self.is_cacheable_by_default() && !directives.public {
            return None;
        }
        Some(match Time::of_field(self.headers, LAST_MODIFIED) {
            Some(modified) => (self.date().since(modified) / 10).min(LONGEST_HEURISTIC),
            None if self.is_error() => Duration::ZERO,
            None => policy.default_ttl,
        })
    }

    fn date(&self) -> Time {
        Time::of_field(self.headers, DATE).unwrap_or(self.born)
    }

    fn is_cacheable_by_default(&self) -> bool {
        let status = self.status.as_u16();
        matches!(status, 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
    }

    fn is_error(&self) -> bool {
        self.status.as_u16() >= 400
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;
    use crate::caching::policy::TtlOverride;

    fn judge(policy: &Policy, status: u16, authorized: bool, lines: &[&str]) -> Option<Freshness> {
        let (status, headers) = (StatusCode::from_u16(status).unwrap(), &fields(lines));
        let candidate = Candidate { key: "/a", authorized, status, headers, born: Time(1_000_000) };
        candidate.terms(policy).map(|terms| terms.freshness)
    }

    fn lifetime(policy: &Policy, status: u16, lines: &[&str]) -> Option<u64> {
        judge(policy, status, false, lines).map(|it| it.lifetime.as_secs())
    }

    #[test]
    fn lifetime_comes_from_s_maxage_then_max_age_then_expires_then_last_modified() {
        let lines = [
            "cache-control: s-maxage=1",
            "cache-control: max-age=2",
            "expires: Thu, 01 Jan 1970 00:16:43 GMT",
            "last-modified: Thu, 01 Jan 1970 00:16:00 GMT",
        ];
        let found = [0, 1, 2, 3, 4].map(|skip| lifetime(&Policy::default(), 200, &lines[skip..]));
        assert_eq!(found, [Some(1), Some(2), Some(3), Some(4), None]);
    }

    #[test]
    fn what_is_one_clients_is_not_stored_whatever_the_override() {
        let rule = TtlOverride { pattern: "*".into(), ttl: Duration::from_secs(9) };
        let policy = Policy { ttl_overrides: vec![rule], ..Policy::default() };
        assert_eq!(lifetime(&policy, 200, &["cache-control: max-age=1, no-cache"]), Some(9));
        assert_eq!(lifetime(&policy, 404, &[]), None);
        assert_eq!(judge(&policy, 200, true, &[]), None);
        for line in
            ["cache-control: private", "cache-control: no-store", "set-cookie: a=b", "vary: *"]
        {
            assert_eq!(lifetime(&policy, 200, &[line]), None, "{line}");
        }
    }

    #[test]
    fn an_answer_to_credentials_is_stored_only_if_the_origin_says_so() {
        let stored = |line| judge(&Policy::default(), 200, true, &[line]).is_some();
        assert!(!stored("cache-control: max-age=5"));
        assert!(stored("cache-control: max-age=5, public"));
    }

    #[test]
    fn errors_get_the_error_ttl_and_successes_the_default() {
        let (default_ttl, error_ttl) = (Duration::from_secs(60), Duration::from_secs(2));
        let policy = Policy { default_ttl, error_ttl, ..Policy::default() };
        let found = [200, 404, 503, 403, 302].map(|status| lifetime(&policy, status, &[]));
        assert_eq!(found, [Some(60), Some(2), Some(2), None, None]);
    }

    #[test]
    fn only_what_was_once_fresh_and_is_not_forbidden_covers_an_outage() {
        let grace = |value: &str| {
            let lines = [&format!("cache-control: {value}"), "etag: \"a\""];
            judge(&Policy::default(), 200, false, &lines).unwrap().if_unreachable.as_secs()
        };
        assert_eq!(grace("max-age=5"), 86_400);
        assert_eq!(grace("s-maxage=5, stale-if-error=7"), 7);
        for strict in ["max-age=5, must-revalidate, stale-if-error=7", "s-maxage=5", "max-age=0"] {
            assert_eq!(grace(strict), 0, "{strict}");
        }
    }
}
