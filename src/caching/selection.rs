//! How much of a response a request's conditions and range ask for.

use std::ops::Range;

use http::{HeaderMap, StatusCode};

use super::conditional::{Precondition, evaluate, range_applies};
use super::range::{ByteRange, ContentRange, END};

#[derive(Clone, Debug, PartialEq)]
pub enum Selection {
    Whole,
    /// A 206, or with an empty span a 416.
    Part(ContentRange),
    NotModified,
    PreconditionFailed,
}

impl Selection {
    /// While the `length` is unknown, a range gets the whole body.
    pub fn of(
        request: &HeaderMap,
        status: StatusCode,
        response: &HeaderMap,
        length: Option<u64>,
    ) -> Self {
        if !status.is_success() {
            return Self::Whole;
        }
        match evaluate(request, response) {
            Precondition::NotModified => return Self::NotModified,
            Precondition::Failed => return Self::PreconditionFailed,
            Precondition::Holds => {}
        }
        let range = ByteRange::of_request(request)
            .filter(|_| status == StatusCode::OK && range_applies(request, response));
        // Players ask for `bytes=0-` of everything, and take a 416 for an empty file badly.
        match range.zip(length.filter(|&length| length > 0)) {
            Some((range, length)) => {
                Self::Part(ContentRange { span: range.within(length).unwrap_or_default(), length })
            }
            None => Self::Whole,
        }
    }

    /// The bytes of the body that are to be sent.
    pub fn span(&self, length: Option<u64>) -> Range<u64> {
        match self {
            Self::Whole => 0..length.unwrap_or(END),
            Self::Part(part) => part.span.clone(),
            Self::NotModified | Self::PreconditionFailed => 0..0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn span(status: u16, length: Option<u64>, request: &[&str]) -> Range<u64> {
        let status = StatusCode::from_u16(status).unwrap();
        Selection::of(&fields(request), status, &fields(&["etag: \"a\""]), length).span(length)
    }

    #[test]
    fn a_range_applies_only_to_a_200_of_known_length_and_the_same_version() {
        let range = "range: bytes=2-3";
        assert_eq!(span(200, Some(9), &[range]), 2..4);
        assert_eq!(span(404, Some(9), &[range]), 0..9);
        assert_eq!(span(200, None, &[range]), 0..END);
        assert_eq!(span(200, Some(9), &[range, "if-range: \"b\""]), 0..9);
    }

    #[test]
    fn conditions_come_before_the_range_and_do_not_apply_to_errors() {
        let request = ["range: bytes=2-3", "if-none-match: \"a\""];
        assert_eq!(span(200, Some(9), &request), 0..0);
        assert_eq!(span(404, Some(9), &request), 0..9);
    }
}
