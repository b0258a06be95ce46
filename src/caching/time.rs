//! Wall-clock time as the caching rules see it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::civil::DateTime;

use super::headers::whole_number;

/// Milliseconds since 1970. Stored objects outlive the process, so a monotonic clock will not do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// The date in the first `name` field, in any of HTTP's three formats and any letter case.
    pub fn of_field(headers: &HeaderMap, name: HeaderName) -> Option<Self> {
        Self::parse(headers.get(name)?)
    }

    pub fn parse(value: &HeaderValue) -> Option<Self> {
        parse_date(value.as_bytes().trim_ascii())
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

/// What follows the day's name, which is not checked against the date: servers get it wrong. Letters
/// stand for the digits and the month, and `z` for `GMT`.
const DATE_FORMATS: [&[u8]; 4] = [
    b", dd bbb yyyy hh:mm:ss zzz",
    b", dd-bbb-yy hh:mm:ss zzz",
    b" bbb  d hh:mm:ss yyyy",
    b" bbb dd hh:mm:ss yyyy",
];
const MONTHS: [&[u8]; 12] = [
    b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec",
];

/// RFC 9110, section 5.6.7. Anything looser is invalid, which for `Expires` means the past.
fn parse_date(text: &[u8]) -> Option<Time> {
    let day_name = text.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let text = text.get(day_name..).filter(|_| day_name >= 3)?;
    let fits = |format: &&[u8]| {
        format.len() == text.len()
            && format
                .iter()
                .zip(text)
                .all(|(mark, byte)| mark.is_ascii_alphabetic() || mark == byte)
    };
    let format = DATE_FORMATS.into_iter().find(fits)?;
    let part = |mark| {
        let first = format.iter().position(|it| *it == mark)?;
        Some(&text[first..=format.iter().rposition(|it| *it == mark)?])
    };
    let number = |mark| whole_number(part(mark)?).map(|number| number as i16);
    let small = |mark| number(mark).map(|number| number as i8);
    if part(b'z').is_some_and(|zone| !zone.eq_ignore_ascii_case(b"GMT")) {
        return None;
    }
    let year = match (part(b'y')?.len(), number(b'y')?) {
        (2, year @ ..70) => 2000 + year,
        (2, year) => 1900 + year,
        (_, year) => year,
    };
    let month = MONTHS
        .iter()
        .position(|name| part(b'b').is_some_and(|it| it.eq_ignore_ascii_case(name)))?;
    // A leap second is allowed.
    let second = small(b's').filter(|second| *second <= 60)?.min(59);
    let date =
        DateTime::new(year, month as i8 + 1, small(b'd')?, small(b'h')?, small(b'm')?, second, 0)
            .ok()?;
    let since_1970 = date.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0));
    Some(Time(since_1970.as_millis().try_into().unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_three_formats_and_any_case() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Mon Nov 06 08:49:37 1994",
        ] {
            for text in [text.into(), text.to_uppercase(), text.to_lowercase()] {
                assert_eq!(parse_date(text.as_bytes()), Some(Time(784_111_777_000)), "{text}");
            }
        }
        assert_eq!(parse_date(b"Mon, 01 Jan 1900 00:00:00 GMT"), Some(Time(0)));
    }

    #[test]
    fn what_only_looks_like_a_date_is_none() {
        for text in [
            "0",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun 06 Nov 1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
            "Sun, 31 Nov 1994 08:49:37 GMT",
            "Sun, +6 Nov 1994 08:49:37 GMT",
        ] {
            assert_eq!(parse_date(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn every_date_that_is_written_is_read_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let time = Time(random.u64(..253_402_300_800) * 1000);
            assert_eq!(Time::parse(&time.to_field()), Some(time));
        }
    }
}
