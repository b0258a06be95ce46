//! Which requests a stored response may answer (RFC 9111, section 4.1).

use http::header::{
    ACCEPT_ENCODING, ACCEPT_LANGUAGE, ACCESS_CONTROL_ALLOW_ORIGIN, CONTENT_ENCODING, ORIGIN,
    USER_AGENT, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::headers::members;

/// The request fields that a response depends on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Vary {
    /// Sorted, and without `Accept-Encoding` and `Origin`.
    names: Box<[HeaderName]>,
    by_coding: bool,
    /// Apart, because S3 and its like say so only to a request that has `Origin`.
    by_origin: bool,
}

/// One request's values for the fields of a [`Vary`], normalised.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Variant {
    pub values: Box<[u8]>,
    pub codings: Codings,
}

/// A set of the content codings worth telling apart. Clients spell these few sets in hundreds of
/// ways, and each spelling would otherwise be a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Codings(pub u8);

impl Vary {
    /// `None` if no other request can match.
    pub fn of_response(headers: &HeaderMap) -> Option<Self> {
        let mut names = Vec::new();
        // An origin that compresses and forgets to say so must not break clients that cannot unpack.
        let mut by_coding = headers.contains_key(CONTENT_ENCODING);
        let mut by_origin = false;
        for member in members(headers, &VARY) {
            match HeaderName::from_bytes(member).ok().filter(|name| name != "*")? {
                ACCEPT_ENCODING => by_coding = true,
                ORIGIN => by_origin = true,
                name => names.push(name),
            }
        }
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        Some(Self { names: names.into(), by_coding, by_origin })
    }

    /// The same, and by `Origin` too if `request` has one that may have decided the CORS fields.
    pub fn or_by_origin(self, request: &HeaderMap, response: &HeaderMap) -> Self {
        let for_all = response.get(ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|it| it == "*");
        Self { by_origin: self.by_origin || (request.contains_key(ORIGIN) && !for_all), ..self }
    }

    /// What [`Self::or_by_origin`] made of it, going by the variant that came of that.
    pub fn going_by(self, variant: &Variant) -> Self {
        let fields = variant.values.iter().filter(|byte| **byte <= 1).count();
        Self { by_origin: self.by_origin || fields > self.names.len(), ..self }
    }

    /// Whether the copies of both can be kept side by side.
    pub fn is_kin(&self, other: &Self) -> bool {
        (&self.names, self.by_coding) == (&other.names, other.by_coding)
    }

    /// Whether it names a field other than the two that an edge passes on with their meaning.
    pub fn names_other_fields(&self) -> bool {
        !self.names.is_empty()
    }

    pub fn variant(&self, request: &HeaderMap) -> Variant {
        self.variant_if(self.by_origin, request)
    }

    /// The variants under which its kin would keep the answer to `request`.
    pub fn kin_variants(&self, request: &HeaderMap) -> [Variant; 2] {
        [true, false].map(|by_origin| self.variant_if(by_origin, request))
    }

    fn variant_if(&self, by_origin: bool, request: &HeaderMap) -> Variant {
        let mut values = Vec::new();
        let origin = ORIGIN;
        let (before, after) =
            self.names.split_at(self.names.partition_point(|it| it.as_str() < "origin"));
        for name in before.iter().chain(by_origin.then_some(&origin)).chain(after) {
            // No field value holds a control character, so these marks cannot be forged.
            values.push(request.contains_key(name).into());
            normalize(request, name, &mut values);
        }
        let codings = if self.by_coding { Codings::accepted(request) } else { Codings::default() };
        Variant { values: values.into(), codings }
    }

    /// Whether `response`, fetched for the variant `stored`, also answers `request`.
    pub fn matches(&self, stored: &Variant, response: &HeaderMap, request: &HeaderMap) -> bool {
        if let Some(origin) = request.get(ORIGIN).filter(|_| !self.by_origin)
            && response.get(ACCESS_CONTROL_ALLOW_ORIGIN).is_none_or(|it| it != "*" && it != origin)
        {
            return false;
        }
        if self.names.is_empty() && !self.by_coding && !self.by_origin {
            return true;
        }
        let asked = self.variant(request);
        // The origin's choice among more codings stands among fewer, if it is still one of them.
        let same_choice = || {
            stored.codings.includes(asked.codings)
                && members(response, &CONTENT_ENCODING)
                    .all(|name| Codings::named(name).is_some_and(|it| asked.codings.includes(it)))
        };
        asked.values == stored.values && (asked.codings == stored.codings || same_choice())
    }
}

impl Codings {
    pub fn accepted(request: &HeaderMap) -> Self {
        let (mut listed, mut accepted, mut others) = (0, 0, false);
        for member in members(request, &ACCEPT_ENCODING) {
            let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
            let name = parts.next().unwrap_or_default();
            let refused = parts.any(|part| {
                matches!(part, [b'q' | b'Q', b'=', weight @ ..] if weight.iter().all(|it| b"0.".contains(it)))
            });
            if let Some(Self(bit)) = Self::named(name) {
                listed |= bit;
                accepted |= if refused { 0 } else { bit };
            }
            others |= name == b"*" && !refused;
        }
        Self(accepted | if others { !listed & 0b111 } else { 0 })
    }

    /// The `Accept-Encoding` that the origin is sent.
    pub fn to_field(self) -> HeaderValue {
        const FIELDS: [&str; 8] = [
            "identity",
            "gzip",
            "br",
            "gzip, br",
            "zstd",
            "gzip, zstd",
            "br, zstd",
            "gzip, br, zstd",
        ];
        HeaderValue::from_static(FIELDS[usize::from(self.0 & 0b111)])
    }

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        let known = [("gzip", 1), ("br", 2), ("zstd", 4), ("x-gzip", 1), ("identity", 0)];
        known.iter().find(|it| name.eq_ignore_ascii_case(it.0.as_bytes())).map(|it| Self(it.1))
    }

    pub(super) fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

fn normalize(request: &HeaderMap, name: &HeaderName, out: &mut Vec<u8>) {
    if name == http::header::COOKIE || name == http::header::AUTHORIZATION || name == USER_AGENT {
        // These are not lists, so a comma and the space around it are data.
        for line in request.get_all(name) {
            out.extend_from_slice(line.as_bytes());
            out.push(b'\n');
        }
        return;
    }
    let start = out.len();
    for member in members(request, name) {
        out.extend_from_slice(member);
        out.push(b'\n');
    }
    // The order stays: many origins take the first of the languages that weigh the same.
    if name == ACCEPT_LANGUAGE {
        out[start..].make_ascii_lowercase();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn shares(response: &[&str], first: &[&str], second: &[&str]) -> bool {
        let response = fields(response);
        let vary = Vary::of_response(&response).unwrap().or_by_origin(&fields(first), &response);
        let stored = Vary::of_response(&response).unwrap().going_by(&vary.variant(&fields(first)));
        assert_eq!(stored, vary);
        vary.matches(&vary.variant(&fields(first)), &response, &fields(second))
    }

    #[test]
    fn every_vary_line_counts() {
        let response = ["vary: A", "vary: b"];
        assert!(shares(&response, &["a: 1", "b: 2", "c: 3"], &["b: 2", "a: 1"]));
        assert!(!shares(&response, &["a: 1", "b: 2"], &["a: 1", "b: 3"]));
        assert!(!shares(&response, &["a: 1"], &["b: 1"]));
        assert!(!shares(&response, &["a:"], &[]));
        assert_eq!(Vary::of_response(&fields(&["vary: a", "vary: , *"])), None);
    }

    #[test]
    fn a_copy_that_says_nothing_of_cors_serves_only_requests_with_its_own_origin() {
        let (a, b) = (["origin: https://a"], ["origin: https://b"]);
        assert!(!shares(&[], &[], &a));
        assert!(shares(&["vary: x"], &a, &a));
        assert!(!shares(&["access-control-allow-origin: https://a"], &a, &b));
        assert!(shares(&["access-control-allow-origin: *"], &a, &b));
        assert!(shares(&["access-control-allow-origin: *"], &[], &b));
    }

    #[test]
    fn lists_match_however_they_are_spaced_or_split() {
        assert!(shares(&["vary: a"], &["a: 1,2"], &["a: 1", "a:  2"]));
        assert!(!shares(&["vary: cookie"], &["cookie: a=1,2"], &["cookie: a=1, 2"]));
    }

    #[test]
    fn accept_encoding_comes_down_to_a_set() {
        let sent = |value: &str| {
            Codings::accepted(&fields(&[&format!("accept-encoding: {value}")])).to_field()
        };
        assert_eq!(sent("BR;q=0.5, deflate, gzip"), "gzip, br");
        assert_eq!(sent("gzip; q=0.0, *"), "br, zstd");
        assert_eq!(sent("deflate"), "identity");
    }

    #[test]
    fn a_compressed_copy_serves_only_those_who_would_have_got_it() {
        let (gzip, both) = (["accept-encoding: gzip"], ["accept-encoding: br, gzip"]);
        assert!(shares(&["content-encoding: gzip"], &both, &gzip));
        assert!(!shares(&["content-encoding: br"], &both, &gzip));
        assert!(!shares(&["content-encoding: gzip"], &gzip, &both));
        assert!(!shares(&["content-encoding: gzip"], &gzip, &[]));
    }
}
