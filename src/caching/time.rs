//! Wall-clock time as the caching rules see it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};

/// Milliseconds since 1970. Stored objects outlive the process, so a monotonic clock will not do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// The date in the first `name` field, in any of HTTP's three formats.
    pub fn of_field(headers: &HeaderMap, name: HeaderName) -> Option<Self> {
        Self::parse(headers.get(name)?)
    }

    pub fn parse(value: &HeaderValue) -> Option<Self> {
        httpdate::parse_http_date(value.to_str().ok()?).ok().map(Self::from)
    }

    pub fn to_field(self) -> HeaderValue {
        let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(self.0));
        HeaderValue::try_from(date).expect("a date is ASCII")
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn before(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(millis(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }
}

pub fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}
