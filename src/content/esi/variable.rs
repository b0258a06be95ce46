//! `$(HTTP_COOKIE{name}|'default')` and its kin.

use std::borrow::Cow;

use http::header::{ACCEPT_LANGUAGE, COOKIE};
use http::{HeaderMap, HeaderName};

use crate::caching::headers::members;
use crate::text::percent_decoded;

/// What variables are read from.
pub struct Request<'a> {
    pub host: &'a str,
    pub query: &'a str,
    pub headers: &'a HeaderMap,
}

#[derive(Debug)]
pub struct Variable {
    source: Source,
    default: Vec<u8>,
}

#[derive(Debug)]
enum Source {
    Host,
    Query,
    Parameter(Vec<u8>),
    Cookie(Vec<u8>),
    /// Whether it is accepted.
    Language(Vec<u8>),
    Field(HeaderName),
}

impl Variable {
    /// The variable at the start of `text`, and the rest. `None` for anything else, such as jQuery's `$(x)`.
    pub fn parse(text: &[u8]) -> Option<(Self, &[u8])> {
        let (name, rest) = word(text.strip_prefix(b"$(")?);
        let (key, rest) = match rest.strip_prefix(b"{") {
            Some(rest) => {
                literal(rest).and_then(|(key, rest)| Some((Some(key), rest.strip_prefix(b"}")?)))?
            }
            None => (None, rest),
        };
        let (default, rest) = rest.strip_prefix(b"|").map_or(Some((&[][..], rest)), literal)?;
        let source = match (name, key) {
            (b"HTTP_HOST", None) => Source::Host,
            (b"QUERY_STRING", None) => Source::Query,
            (b"QUERY_STRING", Some(key)) => Source::Parameter(key.into()),
            (b"HTTP_COOKIE", Some(key)) => Source::Cookie(key.into()),
            (b"HTTP_ACCEPT_LANGUAGE", Some(key)) => Source::Language(key.into()),
            (b"HTTP_HEADER", Some(key)) => Source::Field(key.try_into().ok()?),
            (_, None) => Source::Field(
                str::from_utf8(name.strip_prefix(b"HTTP_")?)
                    .ok()?
                    .replace('_', "-")
                    .try_into()
                    .ok()?,
            ),
            _ => return None,
        };
        Some((Self { source, default: default.into() }, rest.strip_prefix(b")")?))
    }

    /// Whether two requests for one URL can differ in it.
    pub fn is_personal(&self) -> bool {
        !matches!(self.source, Source::Host | Source::Query | Source::Parameter(_))
    }

    pub fn value<'a>(&'a self, request: &Request<'a>) -> Cow<'a, [u8]> {
        let found: Option<Cow<[u8]>> = match &self.source {
            Source::Host => Some(request.host.as_bytes().into()),
            Source::Query => Some(request.query.as_bytes().into()),
            Source::Parameter(name) => {
                value_in(request.query.as_bytes(), b'&', name).map(|value| {
                    percent_decoded(
                        &value
                            .iter()
                            .map(|&byte| if byte == b'+' { b' ' } else { byte })
                            .collect::<Vec<_>>(),
                    )
                    .into()
                })
            }
            Source::Cookie(name) => request
                .headers
                .get_all(COOKIE)
                .iter()
                .find_map(|line| value_in(line.as_bytes(), b';', name))
                .map(Cow::from),
            Source::Language(tag) => {
                let is_it = |member: &[u8]| {
                    member.split_at_checked(tag.len()).is_some_and(|(start, rest)| {
                        start.eq_ignore_ascii_case(tag)
                            && matches!(rest.first(), None | Some(b'-' | b';'))
                    })
                };
                Some(
                    if members(request.headers, &ACCEPT_LANGUAGE).any(is_it) {
                        &b"true"[..]
                    } else {
                        b"false"
                    }
                    .into(),
                )
            }
            Source::Field(name) => request.headers.get(name).map(|value| value.as_bytes().into()),
        };
        found.filter(|value| !value.is_empty()).unwrap_or(Cow::Borrowed(&self.default))
    }

    /// Safe in a page's text, and in a quoted attribute.
    pub fn as_html(&self, request: &Request) -> Vec<u8> {
        let mut escaped = Vec::new();
        for &byte in self.value(request).iter() {
            match byte {
                b'&' => escaped.extend(b"&amp;"),
                b'<' => escaped.extend(b"&lt;"),
                b'>' => escaped.extend(b"&gt;"),
                b'"' => escaped.extend(b"&quot;"),
                b'\'' | b'`' | b'\\' => escaped.extend(format!("&#{byte};").bytes()),
                _ => escaped.push(byte),
            }
        }
        escaped
    }

    /// One segment or one parameter's value. Only the whole query keeps its own structure.
    pub fn as_url(&self, request: &Request) -> String {
        let kept: &[u8] = match self.source {
            Source::Query => b"-._~&=%+",
            Source::Host => b"-._~:",
            _ => b"-._~",
        };
        let escape = |&byte: &u8| {
            if byte.is_ascii_alphanumeric() || kept.contains(&byte) {
                char::from(byte).into()
            } else {
                format!("%{byte:02X}")
            }
        };
        self.value(request).iter().map(escape).collect()
    }
}

fn value_in<'a>(list: &'a [u8], separator: u8, name: &[u8]) -> Option<&'a [u8]> {
    list.split(|&byte| byte == separator)
        .find_map(|pair| pair.trim_ascii().strip_prefix(name)?.strip_prefix(b"="))
}

/// Names, keys and literals are short. The bound keeps a scan from crossing the template again and again.
const MAX_WORD_BYTES: usize = 1024;

fn word(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(
        text.iter()
            .take(MAX_WORD_BYTES)
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(byte))
            .count(),
    )
}

/// A word, or anything in single quotes, and the rest.
pub fn literal(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let Some(quoted) = text.strip_prefix(b"'") else {
        return Some(word(text)).filter(|(word, _)| !word.is_empty());
    };
    let end = quoted.iter().take(MAX_WORD_BYTES).position(|&byte| byte == b'\'')?;
    Some((&quoted[..end], &quoted[end + 1..]))
}
