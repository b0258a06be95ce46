//! What is known of one request, and the two ways to print it.

use std::borrow::Cow;
use std::io::{self, Write};
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use http::header::{HOST, RANGE, REFERER, USER_AGENT};
use http::{HeaderValue, Request, StatusCode, Version};
use serde::Serialize;

use crate::config::access_log::Format;
use crate::routing::signing::TOKEN_NAME;

/// nginx's status for a client that left before it was answered.
const CLIENT_LEFT: u16 = 499;

pub struct Record {
    time: SystemTime,
    client: IpAddr,
    version: Version,
    /// The fields below, copied: a header's own value would keep its connection's buffer alive.
    text: Vec<u8>,
    method: Span,
    host: Span,
    target: Span,
    range: Span,
    referer: Span,
    user_agent: Span,
    service: Span,
    key: Span,
    status: u16,
    cache: Option<&'static str>,
    size: Option<u64>,
    pub bytes: u64,
    pub duration: Duration,
}

/// A part of `Record::text`. An empty one stands for an absent field.
type Span = Range<usize>;

#[derive(Serialize)]
struct Json<'a> {
    time: String,
    client: IpAddr,
    method: Option<Cow<'a, str>>,
    host: Option<Cow<'a, str>>,
    target: Option<Cow<'a, str>>,
    protocol: &'static str,
    status: u16,
    bytes: u64,
    size: Option<u64>,
    duration_ms: f64,
    service: Option<Cow<'a, str>>,
    key: Option<Cow<'a, str>>,
    cache: Option<&'static str>,
    range: Option<Cow<'a, str>>,
    referer: Option<Cow<'a, str>>,
    user_agent: Option<Cow<'a, str>>,
}

impl Record {
    pub fn new<B>(request: &Request<B>, client: IpAddr, time: SystemTime) -> Self {
        let header = |name| request.headers().get(name).map_or(&[][..], HeaderValue::as_bytes);
        let uri = request.uri();
        let mut text = Vec::with_capacity(384);
        let mut keep = |field: &[u8]| append(&mut text, field);
        Self {
            time,
            client,
            version: request.version(),
            method: keep(request.method().as_str().as_bytes()),
            host: keep(uri.host().map_or_else(|| header(HOST), str::as_bytes)),
            target: keep(uri.path_and_query().map_or("/", |target| target.as_str()).as_bytes()),
            range: keep(header(RANGE)),
            referer: keep(header(REFERER)),
            user_agent: keep(header(USER_AGENT)),
            service: 0..0,
            key: 0..0,
            text,
            status: CLIENT_LEFT,
            cache: None,
            size: None,
            bytes: 0,
            duration: Duration::ZERO,
        }
    }

    pub fn object(&mut self, service: &str, key: &str) {
        self.service = append(&mut self.text, service.as_bytes());
        self.key = append(&mut self.text, key.as_bytes());
    }

    pub fn answer(&mut self, status: StatusCode, cache: &'static str, size: Option<u64>) {
        (self.status, self.size) = (status.as_u16(), size);
        self.cache = Some(cache).filter(|cache| !cache.is_empty());
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.text.capacity()
    }

    /// Appends exactly one line, whatever the client sent.
    pub fn print(&self, format: Format, out: &mut Vec<u8>) -> io::Result<()> {
        match format {
            Format::Combined => self.combined(out)?,
            Format::Json => serde_json::to_writer(&mut *out, &self.json())?,
        }
        out.write_all(b"\n")
    }

    fn combined(&self, out: &mut Vec<u8>) -> io::Result<()> {
        // `Mon, 21 Dec 2026 12:16:09 GMT`
        let date = httpdate::fmt_http_date(self.time.max(SystemTime::UNIX_EPOCH));
        let (day, month, year, time) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
        write!(out, "{} - - [{day}/{month}/{year}:{time} +0000] \"", self.client)?;
        escape(self.field(&self.method), out)?;
        out.push(b' ');
        escape(&without_tokens(self.field(&self.target)), out)?;
        write!(out, " {}\" {} {} \"", self.protocol(), self.status, self.bytes)?;
        escape(&without_tokens(self.field(&self.referer)), out)?;
        out.extend(b"\" \"");
        escape(self.field(&self.user_agent), out)?;
        out.write_all(b"\"")
    }

    fn json(&self) -> Json<'_> {
        let text =
            |span: &Span| (!span.is_empty()).then(|| String::from_utf8_lossy(self.field(span)));
        let url = |span: &Span| match without_tokens(self.field(span)) {
            Cow::Borrowed(_) => text(span),
            Cow::Owned(url) => Some(String::from_utf8_lossy(&url).into_owned().into()),
        };
        Json {
            time: format!("{:.3}", jiff::Timestamp::try_from(self.time).unwrap_or_default()),
            client: self.client,
            method: text(&self.method),
            host: text(&self.host),
            target: url(&self.target),
            protocol: self.protocol(),
            status: self.status,
            bytes: self.bytes,
            size: self.size,
            duration_ms: self.duration.as_micros() as f64 / 1000.0,
            service: text(&self.service),
            key: url(&self.key),
            cache: self.cache,
            range: text(&self.range),
            referer: url(&self.referer),
            user_agent: text(&self.user_agent),
        }
    }

    fn field(&self, span: &Span) -> &[u8] {
        &self.text[span.clone()]
    }

    fn protocol(&self) -> &'static str {
        match self.version {
            Version::HTTP_10 => "HTTP/1.0",
            Version::HTTP_2 => "HTTP/2.0",
            Version::HTTP_3 => "HTTP/3.0",
            _ => "HTTP/1.1",
        }
    }
}

fn append(text: &mut Vec<u8>, field: &[u8]) -> Span {
    text.extend_from_slice(field);
    text.len() - field.len()..text.len()
}

/// As nginx does it, so that the tools made for its logs read these.
fn escape(field: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    if field.is_empty() {
        out.push(b'-');
    }
    for &byte in field {
        match byte {
            b'"' | b'\\' | ..b' ' | 0x7f.. => write!(out, "\\x{byte:02X}")?,
            _ => out.push(byte),
        }
    }
    Ok(())
}

/// Whoever could read a signed URL's token in the log could use it.
fn without_tokens(url: &[u8]) -> Cow<'_, [u8]> {
    let parts = url.split_inclusive(|byte| b"/?&".contains(byte));
    let is_token = |part: &[u8]| {
        part.strip_prefix(TOKEN_NAME.as_bytes()).is_some_and(|rest| rest.starts_with(b"="))
    };
    if !parts.clone().any(is_token) {
        return url.into();
    }
    let mut blanked = Vec::with_capacity(url.len());
    for part in parts {
        if is_token(part) {
            blanked.extend(TOKEN_NAME.bytes().chain(*b"=-"));
            blanked.extend(part.last().filter(|byte| b"/?&".contains(byte)));
        } else {
            blanked.extend(part);
        }
    }
    blanked.into()
}
