//! `Cache-Control` (RFC 9111, section 5.2) and `CDN-Cache-Control` (RFC 9213).

use std::time::Duration;

use http::header::{CACHE_CONTROL, PRAGMA};
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::headers::{members, whole_number};

const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

/// The directives of one request or response. `private` and `no-cache` that name fields count as
/// if they named none, which is the stricter reading.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
    /// They came from `CDN-Cache-Control`, so `Expires` is not meant for this cache.
    pub targeted: bool,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl Directives {
    pub fn of_response(headers: &HeaderMap) -> Self {
        Self::targeted(headers).unwrap_or_else(|| Self::general(headers))
    }

    pub fn of_request(headers: &HeaderMap) -> Self {
        if headers.contains_key(CACHE_CONTROL) {
            return Self::general(headers);
        }
        let no_cache = members(headers, &PRAGMA).any(|it| it.eq_ignore_ascii_case(b"no-cache"));
        Self { no_cache, ..Self::default() }
    }

    /// `Cache-Control` alone.
    pub fn general(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in members(headers, &CACHE_CONTROL) {
            let mut halves = member.splitn(2, |&byte| byte == b'=');
            let name = halves.next().unwrap_or_default().trim_ascii();
            let value = halves.next().unwrap_or_default();
            let bare = value.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\""));
            // A lifetime that cannot be read makes the response stale, not heuristically fresh.
            directives.set(name, delta_seconds(bare.unwrap_or(value)).unwrap_or_default());
        }
        directives
    }

    /// `None` if the field is absent, empty or not a structured dictionary.
    fn targeted(headers: &HeaderMap) -> Option<Self> {
        headers.get(CDN_CACHE_CONTROL)?;
        let lines: Vec<_> =
            headers.get_all(CDN_CACHE_CONTROL).iter().map(|line| line.as_bytes()).collect();
        let dictionary: Dictionary = Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let ListEntry::Item(item) = entry else { continue };
            let seconds = match item.bare_item {
                BareItem::Boolean(false) => continue,
                BareItem::Integer(seconds) => u64::try_from(i64::from(seconds)).unwrap_or(0),
                _ => 0,
            };
            directives.set(name.as_str().as_bytes(), capped(seconds));
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    fn set(&mut self, name: &[u8], span: Duration) {
        let name: smallvec::SmallVec<[u8; 24]> = name.iter().map(u8::to_ascii_lowercase).collect();
        let first = |slot: &mut Option<Duration>| *slot = slot.or(Some(span));
        match name.as_slice() {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache = true,
            b"private" => self.private = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"max-age" => first(&mut self.max_age),
            b"s-maxage" => first(&mut self.s_maxage),
            b"min-fresh" => first(&mut self.min_fresh),
            b"stale-while-revalidate" => first(&mut self.stale_while_revalidate),
            b"stale-if-error" => first(&mut self.stale_if_error),
            _ => {}
        }
    }
}

/// A count of seconds, as in `max-age` and `Age`.
pub fn delta_seconds(digits: &[u8]) -> Option<Duration> {
    whole_number(digits).map(capped)
}

/// RFC 9111 makes 2^31 seconds stand for anything longer.
fn capped(seconds: u64) -> Duration {
    Duration::from_secs(seconds.min(1 << 31))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn max_age(lines: &[&str]) -> Option<u64> {
        Directives::of_response(&fields(lines)).max_age.map(|it| it.as_secs())
    }

    #[test]
    fn lifetimes_are_read_in_any_case_quoted_or_not() {
        assert_eq!(max_age(&["cache-control: x, MaX-aGe=007"]), Some(7));
        assert_eq!(max_age(&["cache-control: max-age=\"7\""]), Some(7));
        assert_eq!(max_age(&["cache-control: max-age=99999999999999999999999"]), Some(1 << 31));
    }

    #[test]
    fn text_inside_quotes_is_not_a_directive() {
        assert_eq!(max_age(&[r#"cache-control: x="a\", max-age=9", max-age=1"#]), Some(1));
    }

    #[test]
    fn an_unreadable_lifetime_is_zero() {
        for value in ["-1", "'5'", "5.0", ""] {
            assert_eq!(max_age(&[&format!("cache-control: max-age={value}")]), Some(0));
        }
    }

    #[test]
    fn the_targeted_field_replaces_cache_control_unless_it_is_invalid() {
        let both = fields(&["cache-control: no-store", "cdn-cache-control: max-age=5"]);
        assert!(!Directives::of_response(&both).no_store);
        assert_eq!(max_age(&["cache-control: max-age=1", "cdn-cache-control: public"]), None);
        for bad in ["cdn-cache-control: max-age=5, &&", "cdn-cache-control:"] {
            assert_eq!(max_age(&["cache-control: max-age=1", bad]), Some(1));
        }
    }

    #[test]
    fn pragma_counts_only_without_cache_control() {
        assert!(Directives::of_request(&fields(&["pragma: no-cache"])).no_cache);
        let both = fields(&["pragma: no-cache", "cache-control: max-age=5"]);
        assert!(!Directives::of_request(&both).no_cache);
    }
}
