//! Which responses an edge compresses, for whom, and what that changes in their fields.

use std::io::Read;

use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE,
    ETAG, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::headers::{is_checksum, members, remove_where, whole_number};
use super::vary::Codings;

/// A shorter body gains less than the fields that it adds. A longer one is a download, for which
/// ranges matter more.
const LENGTHS: std::ops::RangeInclusive<u64> = 256..=64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Gzip,
    Brotli,
    Zstd,
}

impl Coding {
    pub const ALL: [Self; 3] = [Self::Gzip, Self::Brotli, Self::Zstd];

    pub fn name(self) -> &'static str {
        ["gzip", "br", "zstd"][self as usize]
    }

    /// The first of `offered` that the request accepts.
    pub fn choose(offered: &[Self], request: &HeaderMap) -> Option<Self> {
        let accepted = Codings::accepted(request);
        let is_accepted = |coding: &Self| {
            Codings::named(coding.name().as_bytes()).is_some_and(|it| accepted.includes(it))
        };
        offered.iter().copied().find(is_accepted).filter(|_| !forbids_transform(request))
    }

    /// Makes the fields of a response those of its compressed form, which is `length` long.
    pub fn label(self, response: &mut HeaderMap, length: Option<u64>) {
        remove_where(response, |name| {
            name == ACCEPT_RANGES
                || is_checksum(name)
                || matches!(name.as_str(), "digest" | "repr-digest" | "x-goog-hash")
        });
        match length {
            Some(length) => response.insert(CONTENT_LENGTH, length.into()),
            None => response.remove(CONTENT_LENGTH),
        };
        response.insert(CONTENT_ENCODING, HeaderValue::from_static(self.name()));
        weaken_tag(response);
    }
}

/// Judges a whole response.
pub fn is_compressible(status: StatusCode, response: &HeaderMap) -> bool {
    let length = || response.get(CONTENT_LENGTH).and_then(|it| whole_number(it.as_bytes()));
    response.get(CONTENT_TYPE).is_some_and(|it| shrinks(it.as_bytes()))
        && !matches!(status.as_u16(), ..200 | 204..=206 | 304)
        && length().is_none_or(|length| LENGTHS.contains(&length))
        && may_edit(response)
        // A registry's clients take a manifest's length from a HEAD, and check it.
        && !response.contains_key("docker-content-digest")
}

/// Tells caches further on that the response may be compressed for others.
pub fn add_vary(response: &mut HeaderMap) {
    if !members(response, &VARY)
        .any(|it| it == b"*" || it.eq_ignore_ascii_case(ACCEPT_ENCODING.as_ref()))
    {
        response.append(VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

/// A weak tag still revalidates, and lets no client join compressed bytes to a plain range.
pub fn weaken_tag(response: &mut HeaderMap) {
    if let Some(tag) = response.get_mut(ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::try_from([b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}

fn forbids_transform(message: &HeaderMap) -> bool {
    members(message, &CACHE_CONTROL).any(|it| it.eq_ignore_ascii_case(b"no-transform"))
}

fn shrinks(content_type: &[u8]) -> bool {
    let essence = content_type.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii();
    let essence: smallvec::SmallVec<[u8; 64]> =
        essence.iter().map(u8::to_ascii_lowercase).collect();
    let Ok(essence) = str::from_utf8(&essence) else { return false };
    match essence.split_once('/') {
        // Its clients stay for hours, and each would hold an encoder.
        Some(("text", kind)) => kind != "event-stream",
        Some((_, kind)) if kind.ends_with("+json") || kind.ends_with("+xml") => true,
        Some(("application", kind)) => matches!(
            kind,
            "javascript"
                | "x-javascript"
                | "ecmascript"
                | "json"
                | "x-ndjson"
                | "xml"
                | "wasm"
                | "yaml"
                | "toml"
                | "rtf"
                | "vnd.apple.mpegurl"
                | "x-mpegurl"
                | "vnd.ms-fontobject"
                | "x-font-ttf"
                | "x-font-opentype"
        ),
        Some(("font", kind)) => matches!(kind, "ttf" | "otf" | "collection"),
        Some(("image", kind)) => matches!(kind, "bmp" | "x-icon" | "vnd.microsoft.icon"),
        _ => false,
    }
}

/// Whether its body is plain, and the origin lets others change it.
pub fn may_edit(response: &HeaderMap) -> bool {
    response.get(CONTENT_ENCODING).is_none_or(|it| it == "identity") && !forbids_transform(response)
}

/// `body` without its content coding. `None` if that is unknown, or it is damaged or longer than `limit`.
pub fn decoded(response: &HeaderMap, body: Bytes, limit: usize) -> Option<Bytes> {
    let decoder: Box<dyn Read> = match response.get(CONTENT_ENCODING).map(|it| it.as_bytes()) {
        None | Some(b"identity") => return Some(body),
        Some(b"gzip") => Box::new(flate2::read::MultiGzDecoder::new(&body[..])),
        Some(b"br") => Box::new(brotli::Decompressor::new(&body[..], 4096)),
        Some(b"zstd") => Box::new(zstd::Decoder::new(&body[..]).ok()?),
        Some(_) => return None,
    };
    let mut plain = Vec::new();
    (decoder.take(limit as u64 + 1).read_to_end(&mut plain).ok()? <= limit).then(|| plain.into())
}

#[cfg(test)]
mod tests {
    use super::Coding::*;
    use super::*;
    use crate::caching::fields;

    #[test]
    fn the_operators_order_decides_among_what_the_client_accepts() {
        for (accepted, chosen) in [
            ("gzip, deflate, br, zstd", Some(Zstd)),
            ("GZIP;q=1.0,br;q=0.1", Some(Brotli)),
            ("*, zstd;q=0, br;q=0.0", Some(Gzip)),
            ("x-gzip", Some(Gzip)),
            ("identity, deflate", None),
            ("", None),
        ] {
            let request = fields(&[&format!("accept-encoding: {accepted}")]);
            assert_eq!(Coding::choose(&[Zstd, Brotli, Gzip], &request), chosen, "{accepted}");
        }
        assert_eq!(
            Coding::choose(
                &[Gzip],
                &fields(&["accept-encoding: gzip", "cache-control: no-transform"])
            ),
            None
        );
    }

    #[test]
    fn only_what_shrinks_and_may_be_changed_is_compressed() {
        let judge = |lines: &[&str]| is_compressible(StatusCode::OK, &fields(lines));
        for kind in
            ["Text/HTML; charset=utf-8", "image/svg+xml", "application/ld+json", "application/wasm"]
        {
            assert!(judge(&[&format!("content-type: {kind}")]), "{kind}");
        }
        for kind in
            ["image/png", "font/woff2", "video/mp2t", "application/gzip", "text/event-stream", ""]
        {
            assert!(!judge(&[&format!("content-type: {kind}")]), "{kind}");
        }
        for line in [
            "content-encoding: gzip",
            "cache-control: public, No-Transform",
            "content-length: 255",
            "docker-content-digest: a",
        ] {
            assert!(!judge(&["content-type: text/plain", line]), "{line}");
        }
    }

    #[test]
    fn no_field_vouches_for_the_plain_bytes_afterwards() {
        let mut response = fields(&[
            "etag: \"a\"",
            "content-length: 900",
            "accept-ranges: bytes",
            "content-md5: x",
            "repr-digest: y",
        ]);
        Brotli.label(&mut response, None);
        assert_eq!(response, fields(&["etag: W/\"a\"", "content-encoding: br"]));
    }
}
