//! Validators, and the conditional requests that use them (RFC 9110, section 13).

use std::time::Duration;

use http::header::{
    CONTENT_ENCODING, DATE, ETAG, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
    IF_UNMODIFIED_SINCE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::headers::{is_checksum, members, remove_where};
use super::time::Time;

/// The fields by which a request asks for less than the whole response.
pub const NARROWING: [HeaderName; 6] =
    [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_MATCH, IF_UNMODIFIED_SINCE, IF_RANGE, RANGE];

/// What a request's preconditions make of a successful response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precondition {
    Holds,
    NotModified,
    Failed,
}

pub fn evaluate(request: &HeaderMap, response: &HeaderMap) -> Precondition {
    let listed = |name: HeaderName, same: fn(&[u8], &[u8]) -> bool| {
        let tag = response.get(ETAG).map(HeaderValue::as_bytes);
        members(request, &name).any(|it| it == b"*" || tag.is_some_and(|tag| same(it, tag)))
    };
    let modified = || Time::of_field(response, LAST_MODIFIED);
    let failed = match request.contains_key(IF_MATCH) {
        true => !listed(IF_MATCH, strongly_equal),
        false => Time::of_field(request, IF_UNMODIFIED_SINCE)
            .is_some_and(|since| modified().is_some_and(|it| it > since)),
    };
    let unchanged = match request.contains_key(IF_NONE_MATCH) {
        true => listed(IF_NONE_MATCH, |a, b| opaque(a) == opaque(b)),
        false => Time::of_field(request, IF_MODIFIED_SINCE).is_some_and(|since| {
            modified().or_else(|| Time::of_field(response, DATE)).is_some_and(|it| it <= since)
        }),
    };
    match (failed, unchanged) {
        (true, _) => Precondition::Failed,
        (_, true) => Precondition::NotModified,
        _ => Precondition::Holds,
    }
}

/// Whether `If-Range`, if there is one, lets `Range` apply.
pub fn range_applies(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(condition) = request.get(IF_RANGE) else { return true };
    match Time::parse(condition) {
        Some(date) => Time::of_field(response, LAST_MODIFIED) == Some(date),
        None => {
            response.get(ETAG).is_some_and(|it| strongly_equal(it.as_bytes(), condition.as_bytes()))
        }
    }
}

/// Makes `request` conditional on the stored response. False if that has no validator.
pub fn add_validators(request: &mut HeaderMap, stored: &HeaderMap) -> bool {
    let mut any = false;
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        if let Some(value) = stored.get(validator) {
            request.insert(condition, value.clone());
            any = true;
        }
    }
    any
}

/// Whether the response has a validator that changes whenever a byte of its body does.
pub fn has_strong_validator(response: &HeaderMap) -> bool {
    if let Some(tag) = response.get(ETAG) {
        return !tag.as_bytes().starts_with(b"W/");
    }
    // Within the second of a change, another change would leave the date as it is.
    let dates = Time::of_field(response, DATE).zip(Time::of_field(response, LAST_MODIFIED));
    dates.is_some_and(|(date, modified)| date.since(modified) >= Duration::from_secs(1))
}

/// Whether nothing in two responses shows that their bodies differ.
pub fn same_validators(a: &HeaderMap, b: &HeaderMap) -> bool {
    // Servers behind one name often agree on the tag and not on the date.
    let validator = if a.contains_key(ETAG) { ETAG } else { LAST_MODIFIED };
    [validator, CONTENT_ENCODING].iter().all(|name| a.get(name) == b.get(name))
}

/// Leaves the fields that a 304 repeats: all but those that describe the body. A browser checks the
/// CORS fields of the 304 itself.
pub fn make_not_modified(response: &mut HeaderMap) {
    remove_where(response, |name| {
        is_checksum(name)
            || matches!(
                name.as_str(),
                "accept-ranges"
                    | "content-disposition"
                    | "content-encoding"
                    | "content-language"
                    | "content-length"
                    | "content-range"
                    | "content-type"
            )
    });
}

/// Leaves the fields that a 412 or a 416 repeats: those without which a script could not read it.
/// With the object's lifetime, a cache further on might keep it.
pub fn make_refusal(response: &mut HeaderMap) {
    remove_where(response, |name| {
        let name = name.as_str();
        !(name.starts_with("access-control-")
            || matches!(
                name,
                "cross-origin-resource-policy" | "timing-allow-origin" | "vary" | "via"
            ))
    });
}

fn strongly_equal(a: &[u8], b: &[u8]) -> bool {
    a == b && !a.starts_with(b"W/")
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

#[cfg(test)]
mod tests {
    use super::Precondition::*;
    use super::*;
    use crate::caching::fields;

    const MODIFIED: &str = "last-modified: Wed, 01 Jan 2020 00:00:00 GMT";

    #[test]
    fn tags_take_precedence_over_dates() {
        let judge =
            |lines: &[&str]| evaluate(&fields(lines), &fields(&["etag: \"a,b\"", MODIFIED]));
        let since = "if-modified-since: Wednesday, 01-Jan-20 00:00:00 GMT";
        assert_eq!(judge(&[since]), NotModified);
        assert_eq!(judge(&[since, "if-none-match: \"c\""]), Holds);
        assert_eq!(judge(&["if-none-match: \"c\", W/\"a,b\""]), NotModified);
        assert_eq!(judge(&["if-modified-since: yesterday"]), Holds);
        assert_eq!(judge(&["if-match: W/\"a,b\""]), Failed);
        assert_eq!(judge(&["if-match: *"]), Holds);
        assert_eq!(judge(&["if-unmodified-since: Tue, 31 Dec 2019 00:00:00 GMT"]), Failed);
    }

    #[test]
    fn if_range_needs_a_strong_tag_or_the_exact_date() {
        let applies = |condition, stored| range_applies(&fields(&[condition]), &fields(&[stored]));
        assert!(applies("if-range: \"a\"", "etag: \"a\""));
        assert!(!applies("if-range: W/\"a\"", "etag: W/\"a\""));
        assert!(applies("if-range: Wed, 01 Jan 2020 00:00:00 GMT", MODIFIED));
        assert!(!applies("if-range: Thu, 02 Jan 2020 00:00:00 GMT", MODIFIED));
    }

    #[test]
    fn a_date_is_strong_only_once_its_second_has_passed() {
        let strong = |lines: &[&str]| has_strong_validator(&fields(lines));
        let later = "date: Wed, 01 Jan 2020 00:00:01 GMT";
        assert!(strong(&[MODIFIED, later]));
        assert!(!strong(&[MODIFIED, "date: Wed, 01 Jan 2020 00:00:00 GMT"]));
        assert!(!strong(&[MODIFIED, later, "etag: W/\"a\""]));
    }
}
