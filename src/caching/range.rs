//! Byte ranges (RFC 9110, section 14), and the slices in which bodies are stored.

use std::ops::Range;

use http::header::{CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::headers::whole_number;

/// Bodies are stored, and fetched, in pieces of this size.
pub const SLICE: u64 = 1 << 20;

/// The end of a span that runs to the end of the body, however long that is.
pub const END: u64 = u64::MAX;

/// The range that a request asks for.
#[derive(Clone, Debug, PartialEq)]
pub enum ByteRange {
    Span(Range<u64>),
    /// So many bytes from the end.
    Suffix(u64),
}

/// What a 206 says that it holds.
#[derive(Clone, Debug, PartialEq)]
pub struct ContentRange {
    pub span: Range<u64>,
    pub length: u64,
}

impl ByteRange {
    /// `None` without `Range`, or with one that is malformed or lists several ranges: the answer
    /// to those is the whole body.
    pub fn of_request(request: &HeaderMap) -> Option<Self> {
        let (unit, range) = request.get(RANGE)?.to_str().ok()?.split_once('=')?;
        if !unit.eq_ignore_ascii_case("bytes") {
            return None;
        }
        Some(match range.trim().split_once('-')? {
            ("", count) => Self::Suffix(number(count)?),
            (first, "") => Self::Span(number(first)?..END),
            (first, last) => Self::Span(inclusive(first, last)?),
        })
    }

    /// The bytes that it selects from a body of `length`; `None` if there are none.
    pub fn within(&self, length: u64) -> Option<Range<u64>> {
        let span = match self {
            Self::Span(span) => span.start..span.end.min(length),
            Self::Suffix(count) => length.saturating_sub(*count)..length,
        };
        (!span.is_empty()).then_some(span)
    }

    /// The slices to fetch for it. Where a suffix starts is unknown without the length, which the
    /// first slice brings.
    pub fn slices(&self, length: Option<u64>) -> Range<u64> {
        match (self, length) {
            (Self::Span(span), _) => whole_slices(span),
            (Self::Suffix(count), Some(length)) => {
                whole_slices(&(length.saturating_sub(*count)..END))
            }
            (Self::Suffix(_), None) => 0..SLICE,
        }
    }
}

impl ContentRange {
    /// `None` unless it names one range of a body whose length is known.
    pub fn of_response(response: &HeaderMap) -> Option<Self> {
        let text = response.get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?;
        let (span, length) = text.split_once('/')?;
        let (first, last) = span.split_once('-')?;
        let (span, length) = (inclusive(first, last)?, number(length)?);
        (span.end <= length && length <= i64::MAX as u64).then_some(Self { span, length })
    }

    /// The length that a 416 gives.
    pub fn length_of_refusal(response: &HeaderMap) -> Option<u64> {
        number(response.get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes */")?)
    }

    pub fn is_whole(&self) -> bool {
        self.span == (0..self.length)
    }

    /// An empty span gives the form that goes with a 416.
    pub fn to_field(&self) -> HeaderValue {
        let Self { span, length } = self;
        ascii(match span.is_empty() {
            true => format!("bytes */{length}"),
            false => format!("bytes {}-{}/{length}", span.start, span.end - 1),
        })
    }
}

/// Whether origins give this status for a range that they dislike, such as a long one.
pub fn may_refuse_range(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 403 | 405 | 406 | 413 | 416 | 422 | 500 | 501)
}

/// The `Range` field that asks for `span`.
pub fn range_field(span: &Range<u64>) -> HeaderValue {
    ascii(match span.end {
        END => format!("bytes={}-", span.start),
        end => format!("bytes={}-{}", span.start, end.saturating_sub(1)),
    })
}

/// `span`, widened to the borders of slices.
pub fn whole_slices(span: &Range<u64>) -> Range<u64> {
    slice_start(span.start)..span.end.checked_next_multiple_of(SLICE).unwrap_or(END)
}

/// Where the slice that holds `offset` starts.
pub fn slice_start(offset: u64) -> u64 {
    offset - offset % SLICE
}

fn inclusive(first: &str, last: &str) -> Option<Range<u64>> {
    let (first, last) = (number(first)?, number(last)?);
    (first <= last).then(|| first..last.saturating_add(1))
}

fn number(text: &str) -> Option<u64> {
    whole_number(text.as_bytes())
}

fn ascii(text: String) -> HeaderValue {
    HeaderValue::try_from(text).expect("digits and signs are valid in a field")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn parse(value: &str) -> Option<ByteRange> {
        ByteRange::of_request(&fields(&[&format!("range: {value}")]))
    }

    #[test]
    fn a_range_is_cut_to_the_body() {
        let within = |value| parse(value).unwrap().within(10);
        assert_eq!(within("bytes=2-4"), Some(2..5));
        assert_eq!(within("Bytes=2-"), Some(2..10));
        assert_eq!(within("bytes=2-99999999999999999999999"), Some(2..10));
        assert_eq!(within("bytes=-30"), Some(0..10));
        assert_eq!(within("bytes=10-"), None);
        assert_eq!(within("bytes=-0"), None);
    }

    #[test]
    fn malformed_and_multiple_ranges_are_ignored() {
        for value in ["bytes=4-2", "bytes=0-1,4-5", "lines=1-2", "bytes=-", "bytes=+1-2"] {
            assert_eq!(parse(value), None, "{value}");
        }
    }

    #[test]
    fn a_content_range_must_lie_within_its_length() {
        let read = |value: &str| {
            ContentRange::of_response(&fields(&[&format!("content-range: bytes {value}")]))
        };
        assert_eq!(read("0-9/10").unwrap().to_field(), "bytes 0-9/10");
        assert_eq!([read("0-10/10"), read("0-9/*"), read("*/10")], [None, None, None]);
    }

    #[test]
    fn the_slices_of_a_range_cover_it_with_under_a_slice_to_spare_at_each_end() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let start = random.u64(..9 * SLICE);
            let span = start..start + random.u64(1..3 * SLICE);
            let slices = parse(range_field(&span).to_str().unwrap()).unwrap().slices(None);
            assert_eq!((slices.start % SLICE, slices.end % SLICE), (0, 0));
            assert!(span.start - slices.start < SLICE && slices.end - span.end < SLICE);
        }
    }
}
