//! Which header fields pass through a cache, and how a 304 changes the stored ones.

use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, ETAG};
use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

/// RFC 8586.
pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// The members of a list field, over all its lines. A comma inside quotes separates nothing.
pub fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let split = |line: &'a http::HeaderValue| {
        let (mut quoted, mut escaped) = (false, false);
        line.as_bytes().split(move |&byte| {
            quoted ^= byte == b'"' && !escaped;
            escaped = quoted && byte == b'\\' && !escaped;
            byte == b',' && !quoted
        })
    };
    headers
        .get_all(name)
        .into_iter()
        .flat_map(split)
        .map(<[u8]>::trim_ascii)
        .filter(|it| !it.is_empty())
}

/// Digits and nothing else. What does not fit becomes the largest number.
pub fn whole_number(digits: &[u8]) -> Option<u64> {
    let push = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, push))
}

/// Drops the fields that concern only one connection (RFC 9110, section 7.6.1).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // A length beside a transfer coding is void, and passing it on would desynchronise the next hop.
    if headers.contains_key(http::header::TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named: SmallVec<[HeaderName; 2]> = members(headers, &CONNECTION)
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| name != CDN_LOOP)
        .collect();
    remove_where(headers, |name| named.contains(name) || is_hop_by_hop(name));
}

pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Drops the request fields that frameworks take in place of the host, scheme, path, method or
/// client. They are not in the key, so with them one client could choose what all the others get.
pub fn remove_overrides(request: &mut HeaderMap) {
    remove_where(request, |name| {
        // CGI and its heirs read `_` as `-`.
        let name = match name.as_str() {
            name if name.contains('_') => std::borrow::Cow::Owned(name.replace('_', "-")),
            name => name.into(),
        };
        ["x-forwarded-", "x-original-", "x-http-method"].iter().any(|it| name.starts_with(it))
            || matches!(
                &*name,
                "cf-connecting-ip"
                    | "cf-visitor"
                    | "client-ip"
                    | "cloudfront-forwarded-proto"
                    | "fastly-ssl"
                    | "forwarded"
                    | "true-client-ip"
                    | "x-arr-ssl"
                    | "x-client-ip"
                    | "x-script-name"
                    | "script-name"
                    | "front-end-https"
                    | "host"
                    | "proxy"
                    | "x-forwarded"
                    | "x-host"
                    | "x-http-host-override"
                    | "x-method-override"
                    | "x-real-ip"
                    | "x-rewrite-url"
                    | "x-scheme"
                    | "x-url-scheme"
            )
    });
}

/// Whether a field vouches for exactly the bytes of the message that it comes with. `Repr-Digest`,
/// `Digest` and `X-Goog-Hash` describe the whole object, and are right on a part of it too.
pub fn is_checksum(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "content-md5" | "content-digest" | "x-ms-content-crc64" | "x-amz-content-sha256"
    ) || name.as_str().starts_with("x-amz-checksum-")
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: SmallVec<[HeaderName; 4]> =
        headers.keys().filter(|it| unwanted(it)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// Whether the request has been through the CDN called `id` before.
pub fn has_looped(request: &HeaderMap, id: &[u8]) -> bool {
    members(request, &CDN_LOOP)
        .filter_map(|member| member.split(|&byte| byte == b';').next())
        .any(|name| name.trim_ascii().eq_ignore_ascii_case(id))
}

/// The stored fields after a 304 (RFC 9111, section 3.2). Those that describe the stored bytes stay.
pub fn freshened(stored: &HeaderMap, not_modified: &HeaderMap) -> HeaderMap {
    let is_replaced = |name: &HeaderName| {
        not_modified.contains_key(name)
            && ![CONTENT_LENGTH, CONTENT_ENCODING, CONTENT_RANGE, ETAG].contains(name)
            && !is_checksum(name)
    };
    let kept = stored.iter().filter(|(name, _)| !is_replaced(name));
    let new = not_modified.iter().filter(|(name, _)| is_replaced(name));
    kept.chain(new).map(|(name, value)| (name.clone(), value.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    #[test]
    fn connection_takes_the_fields_that_it_names_but_never_cdn_loop() {
        let mut headers =
            fields(&["connection: A, cdn-loop", "a: 1", "b: 2", "te: trailers", "cdn-loop: x"]);
        remove_hop_by_hop(&mut headers);
        assert_eq!(headers, fields(&["b: 2", "cdn-loop: x"]));
    }

    #[test]
    fn a_client_cannot_name_another_host_or_path_to_the_origin() {
        let mut headers =
            fields(&["x-forwarded-host: a", "x_forwarded_host: a", "x-original-url: /", "b: 2"]);
        remove_overrides(&mut headers);
        assert_eq!(headers, fields(&["b: 2"]));
    }

    #[test]
    fn a_loop_is_found_by_the_whole_name() {
        let request = fields(&["cdn-loop: other, CDN.test; a=\"b,c\""]);
        assert!(has_looped(&request, b"cdn.test"));
        assert!(!has_looped(&request, b"cdn"));
    }

    #[test]
    fn a_304_replaces_every_line_of_a_field_but_not_what_describes_the_bytes() {
        let stored = fields(&["a: 1", "a: 2", "b: 1", "content-length: 5"]);
        let update = fields(&["a: 3", "content-length: 0", "content-encoding: br"]);
        assert_eq!(freshened(&stored, &update), fields(&["a: 3", "b: 1", "content-length: 5"]));
    }
}
