//! How old a stored response is, and what its age allows (RFC 9111, section 4.2; RFC 5861).

use std::time::Duration;

use http::header::{AGE, DATE};
use http::{HeaderMap, StatusCode};

use super::directives::{Directives, delta_seconds};
use super::headers::members;
use super::time::Time;

/// All that is needed to judge a stored response, worked out once when it arrives.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Freshness {
    /// When its age was zero.
    pub born: Time,
    pub lifetime: Duration,
    /// How far past its lifetime it may be served while a revalidation runs.
    pub while_revalidating: Duration,
    /// The same, when the origin answers with a server error.
    pub if_error: Duration,
    /// The same, when the origin does not answer, or says that it is down.
    pub if_unreachable: Duration,
}

/// What may be done with a stored response now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reuse {
    Fresh,
    /// Serve it, and revalidate in the background.
    WhileRevalidating,
    Revalidate,
}

/// How a revalidation failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    ServerError,
    Unreachable,
}

impl Trouble {
    /// `None` if the status says something of the object. A gateway's error means that whatever is
    /// behind it is down; 520 to 530 are Cloudflare's.
    pub fn of(status: StatusCode) -> Option<Self> {
        match status.as_u16() {
            408 | 429 | 502..=504 | 520..=530 => Some(Self::Unreachable),
            500..=599 => Some(Self::ServerError),
            _ => None,
        }
    }
}

impl Freshness {
    pub fn age(&self, now: Time) -> Duration {
        now.since(self.born)
    }

    pub fn reuse(&self, now: Time) -> Reuse {
        let age = self.age(now);
        if age < self.lifetime {
            Reuse::Fresh
        } else if age < self.lifetime + self.while_revalidating {
            Reuse::WhileRevalidating
        } else {
            Reuse::Revalidate
        }
    }

    /// Whether the response may be served in place of a failure.
    pub fn covers(&self, trouble: Trouble, now: Time) -> bool {
        let grace = match trouble {
            Trouble::ServerError => self.if_error,
            Trouble::Unreachable => self.if_unreachable,
        };
        self.age(now) < self.lifetime + grace
    }

    /// The same, with its lifetime over by `now`, as after a soft purge.
    pub fn expired(self, now: Time) -> Self {
        Self { lifetime: self.lifetime.min(self.age(now)), ..self }
    }

    /// Whether one answer from the origin can ever serve a second request without another.
    pub fn is_reusable(&self) -> bool {
        !(self.lifetime + self.while_revalidating).is_zero()
    }

    /// Whether it is as fresh as a request's directives demand.
    pub fn satisfies(&self, request: &Directives, now: Time) -> bool {
        let age = self.age(now);
        !request.no_cache
            && request.max_age.is_none_or(|most| age < most)
            && request.min_fresh.is_none_or(|least| age + least <= self.lifetime)
    }
}

/// When a response that was asked for at `sent` and came at `received` had an age of zero.
pub fn birth(headers: &HeaderMap, sent: Time, received: Time) -> Time {
    let stated = members(headers, &AGE).next().and_then(delta_seconds).unwrap_or_default();
    // `Date` is rounded down, so the fraction of a second since then is no evidence of age.
    let apparent = Time::of_field(headers, DATE).map_or(0, |date| received.since(date).as_secs());
    sent.before(stated).min(received.before(Duration::from_secs(apparent)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    const SECOND: Duration = Duration::from_secs(1);

    fn ten_seconds() -> Freshness {
        Freshness {
            born: Time(0),
            lifetime: 10 * SECOND,
            while_revalidating: 5 * SECOND,
            if_error: 20 * SECOND,
            if_unreachable: 30 * SECOND,
        }
    }

    #[test]
    fn each_allowance_ends_on_its_own_millisecond() {
        let it = ten_seconds();
        assert_eq!(it.reuse(Time(9_999)), Reuse::Fresh);
        assert_eq!(it.reuse(Time(10_000)), Reuse::WhileRevalidating);
        assert_eq!(it.reuse(Time(15_000)), Reuse::Revalidate);
        assert!(it.covers(Trouble::ServerError, Time(29_999)));
        assert!(!it.covers(Trouble::ServerError, Time(30_000)));
        assert!(it.covers(Trouble::Unreachable, Time(30_000)));
    }

    #[test]
    fn an_expired_copy_keeps_its_stale_allowances() {
        assert_eq!(ten_seconds().expired(Time(1)).reuse(Time(1)), Reuse::WhileRevalidating);
    }

    #[test]
    fn age_counts_the_field_the_wait_and_an_old_date() {
        let born = |lines: &[&str]| birth(&fields(lines), Time(100_000), Time(102_000)).0;
        assert_eq!(born(&[]), 100_000);
        assert_eq!(born(&["age: 30, 5"]), 70_000);
        assert_eq!(born(&["age: 1.5"]), 100_000);
        assert_eq!(born(&["age: 1", "date: Thu, 01 Jan 1970 00:00:50 GMT"]), 50_000);
    }

    #[test]
    fn a_request_can_demand_a_younger_copy() {
        let asks = |line| Directives::of_request(&fields(&[line]));
        assert!(ten_seconds().satisfies(&asks("cache-control: max-age=5"), Time(4_000)));
        assert!(!ten_seconds().satisfies(&asks("cache-control: max-age=0"), Time(0)));
        assert!(!ten_seconds().satisfies(&asks("cache-control: min-fresh=7"), Time(4_000)));
    }
}
