//! Whether a response may be stored and shared, and for how long (RFC 9111, sections 3 and 4.2).

use std::time::Duration;

use http::header::{CACHE_CONTROL, DATE, ETAG, EXPIRES, LAST_MODIFIED, PRAGMA, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::directives::Directives;
use super::freshness::Freshness;
use super::headers::members;
use super::personal::{Credentials, has_type, is_asset};
use super::policy::Policy;
use super::time::Time;
use super::vary::Vary;

/// The heuristic gives a tenth of the time since the last change, up to this.
const LONGEST_HEURISTIC: Duration = Duration::from_hours(24);

/// A whole response to a GET. A 206 is judged as the 200 that it is part of.
pub struct Candidate<'a> {
    /// The path and query.
    pub key: &'a str,
    /// The fields of the request.
    pub request: &'a HeaderMap,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// When its age was zero.
    pub born: Time,
    /// When it came into the fleet. A lifetime that the operator gave counts from here.
    pub arrived: Time,
}

/// The terms on which a response may be stored.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub freshness: Freshness,
    pub vary: Vary,
    /// The origin said outright that it may be shared, so it serves requests with credentials too.
    pub public: bool,
    /// A page that only the operator made fresh. A visitor with a session may be due another.
    for_guests: bool,
}

impl Terms {
    pub fn new(
        status: StatusCode,
        headers: &HeaderMap,
        freshness: Freshness,
        vary: Vary,
        public: bool,
    ) -> Self {
        let for_guests = freshness.is_reusable()
            && !is_error(status)
            && !is_asset(headers)
            && may_be_personal(headers, &Directives::of_response(headers), freshness.born);
        Self { freshness, vary, public, for_guests }
    }

    /// Whether the response may be shown to whoever sent `request`.
    pub fn admits(&self, request: &HeaderMap) -> bool {
        match self.for_guests {
            true => Credentials::of(request) == Credentials::None,
            false => self.public || !request.contains_key(http::header::AUTHORIZATION),
        }
    }
}

impl Candidate<'_> {
    /// `None` if the response belongs to the client that asked, or could never be used again.
    pub fn terms(&self, policy: &Policy) -> Option<Terms> {
        let Self { request, status, headers, .. } = *self;
        let (directives, credentials) =
            (Directives::of_response(headers), Credentials::of(request));
        let public =
            directives.public || directives.must_revalidate || directives.s_maxage.is_some();
        let refused = match directives.must_understand {
            true => status.canonical_reason().is_none(),
            false => directives.no_store,
        };
        if refused
            || directives.private
            || (credentials == Credentials::Authorization && !public)
            || (headers.contains_key(SET_COOKIE) && !policy.store_set_cookie)
            // These answer something in one request that the key does not hold.
            || matches!(status.as_u16(), ..200 | 206 | 304 | 408 | 412 | 416 | 428 | 429 | 431 | 511)
            // These never end, and a late client must not be told old news.
            || has_type(headers, &["text/event-stream", "multipart/x-mixed-replace"])
        {
            return None;
        }
        let vary = Vary::of_response(headers)?.or_by_origin(request, headers);
        let is_own = credentials != Credentials::None
            && !is_error(status)
            && may_be_personal(headers, &directives, self.born);
        let freshness = self.freshness(&directives, policy, is_own)?;
        let useful = match credentials {
            _ if freshness.is_reusable() => true,
            // Applications send one date, and even one tag, with every visitor's page.
            Credentials::Session => is_asset(headers) && headers.contains_key(ETAG),
            _ => {
                !freshness.if_error.is_zero()
                    || headers.contains_key(ETAG)
                    || headers.contains_key(LAST_MODIFIED)
            }
        };
        useful.then(|| Terms::new(status, headers, freshness, vary, public))
    }

    /// With `is_own`, nobody but the origin may give it a lifetime.
    fn freshness(
        &self,
        directives: &Directives,
        policy: &Policy,
        is_own: bool,
    ) -> Option<Freshness> {
        let overridden = policy
            .ttl_override(self.key)
            .filter(|_| !is_own && self.is_cacheable_by_default() && !is_error(self.status));
        let (lifetime, born) =
            match (overridden, stated_lifetime(self.headers, directives, self.born)) {
                (Some(lifetime), _) => (lifetime, self.arrived),
                (None, Some(lifetime)) => (lifetime, self.born),
                (None, None) if is_own => (Duration::ZERO, self.born),
                (None, None) => self.assumed_lifetime(directives, policy)?,
            };
        let strict = Freshness { born, ..Freshness::default() };
        if directives.no_cache && overridden.is_none() {
            return Some(strict);
        }
        if directives.must_revalidate || directives.proxy_revalidate {
            return Some(Freshness { lifetime, ..strict });
        }
        // `s-maxage` forbids stale use unless the origin grants it by name. A response that was
        // never fresh may be one user's page, which an outage must not show to another.
        let unasked =
            directives.s_maxage.is_none() && !lifetime.is_zero() && !is_error(self.status);
        let unasked = if unasked { policy.max_stale } else { Duration::ZERO };
        Some(Freshness {
            born,
            lifetime,
            while_revalidating: directives.stale_while_revalidate.unwrap_or_default(),
            if_error: directives.stale_if_error.unwrap_or_default(),
            if_unreachable: directives.stale_if_error.unwrap_or(unasked),
        })
    }

    /// With the time that it counts from.
    fn assumed_lifetime(
        &self,
        directives: &Directives,
        policy: &Policy,
    ) -> Option<(Duration, Time)> {
        let same_for_all = matches!(self.status.as_u16(), 404 | 405 | 410 | 414 | 500..=504);
        if same_for_all && !policy.error_ttl.is_zero() {
            return Some((policy.error_ttl, self.arrived));
        }
        if !self.is_cacheable_by_default() && !directives.public {
            return None;
        }
        let date = Time::of_field(self.headers, DATE).unwrap_or(self.born);
        Some(match Time::of_field(self.headers, LAST_MODIFIED) {
            Some(modified) => ((date.since(modified) / 10).min(LONGEST_HEURISTIC), self.born),
            None if is_error(self.status) => (Duration::ZERO, self.born),
            None => (policy.default_ttl, self.arrived),
        })
    }

    fn is_cacheable_by_default(&self) -> bool {
        let status = self.status.as_u16();
        matches!(status, 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
    }
}

pub fn is_error(status: StatusCode) -> bool {
    status.as_u16() >= 400
}

/// Whether the origin itself gave the response a lifetime.
pub fn states_lifetime(headers: &HeaderMap) -> bool {
    stated_lifetime(headers, &Directives::of_response(headers), Time(0)).is_some()
}

/// Whether a stored response is fresh on nobody's word, but by a guess from its `Last-Modified`.
pub fn is_guessed(key: &str, status: StatusCode, headers: &HeaderMap, policy: &Policy) -> bool {
    headers.contains_key(LAST_MODIFIED)
        && !is_error(status)
        && !states_lifetime(headers)
        && policy.ttl_override(key).is_none()
}

fn stated_lifetime(headers: &HeaderMap, directives: &Directives, born: Time) -> Option<Duration> {
    directives.s_maxage.or(directives.max_age).or_else(|| {
        let expires = headers.get(EXPIRES).filter(|_| !directives.targeted)?;
        let date = Time::of_field(headers, DATE).unwrap_or(born);
        Some(Time::parse(expires).map_or(Duration::ZERO, |it| it.since(date)))
    })
}

/// Whether the origin forbids reuse, or gives no sign that the response is the same for everyone.
fn may_be_personal(headers: &HeaderMap, directives: &Directives, born: Time) -> bool {
    let pragma = || {
        !headers.contains_key(CACHE_CONTROL)
            && members(headers, &PRAGMA).any(|it| it.eq_ignore_ascii_case(b"no-cache"))
    };
    let is_file = || headers.contains_key(LAST_MODIFIED) || is_asset(headers);
    match stated_lifetime(headers, directives, born) {
        _ if directives.no_cache => true,
        Some(lifetime) => lifetime.is_zero() && directives.stale_while_revalidate.is_none(),
        None => pragma() || !(directives.public || is_file()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;
    use crate::caching::policy::TtlOverride;

    fn terms(policy: &Policy, status: u16, request: &[&str], lines: &[&str]) -> Option<Terms> {
        let (status, headers) = (StatusCode::from_u16(status).unwrap(), &fields(lines));
        let (request, born, arrived) = (&fields(request), Time(1_000_000), Time(1_300_000));
        Candidate { key: "/a", request, status, headers, born, arrived }.terms(policy)
    }

    fn judge(policy: &Policy, status: u16, authorized: bool, lines: &[&str]) -> Option<Freshness> {
        let request = if authorized { &["authorization: x"][..] } else { &[] };
        terms(policy, status, request, lines).map(|terms| terms.freshness)
    }

    fn overriding() -> Policy {
        let rule = TtlOverride { pattern: "*".into(), ttl: Duration::from_secs(9) };
        Policy { ttl_overrides: vec![rule], ..Policy::default() }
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
        let policy = overriding();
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
    fn no_operator_makes_a_sessions_page_last_and_a_guests_page_is_not_for_a_session() {
        let by_default = Policy { default_ttl: Duration::from_secs(9), ..Policy::default() };
        let (session, modified) = (["cookie: s=1"], "last-modified: Thu, 01 Jan 1970 00:00:01 GMT");
        for lines in [
            &["cache-control: no-cache", modified][..],
            &["cache-control: max-age=0, stale-if-error=60", "etag: \"a\""],
            &["expires: 0"],
            &["pragma: no-cache", modified],
            &["content-type: text/html"],
        ] {
            assert_eq!(terms(&overriding(), 200, &session, lines), None, "{lines:?}");
            assert_eq!(terms(&by_default, 200, &session, lines), None, "{lines:?}");
            let guests = terms(&overriding(), 200, &[], lines).unwrap();
            assert!(guests.admits(&fields(&[])) && !guests.admits(&fields(&session)), "{lines:?}");
        }
        for line in ["content-type: image/png", modified, "cache-control: max-age=1"] {
            let terms = terms(&overriding(), 200, &session, &[line]).unwrap();
            assert!(terms.freshness.lifetime.as_secs() == 9 && terms.admits(&fields(&session)));
        }
    }

    #[test]
    fn an_operators_lifetime_counts_from_arrival_and_the_origins_from_birth() {
        let born =
            |policy| judge(&policy, 200, false, &["cache-control: max-age=5"]).unwrap().born.0;
        assert_eq!([born(overriding()), born(Policy::default())], [1_300_000, 1_000_000]);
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
