//! One line of a log, in each format.

use std::borrow::Cow;
use std::net::IpAddr;
use std::str::{self, FromStr};

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use smallvec::SmallVec;

use super::lines::MAX_LINE;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Format {
    /// Apache's and nginx's common and combined, with or without the virtual host in front.
    Common,
    Squid,
    /// Waypost's own.
    Json,
    /// nginx's, Caddy's and their like.
    OtherJson,
    /// Its standard log, with tabs.
    CloudFront,
    /// One key a line.
    Keys,
}

#[derive(Debug, PartialEq)]
pub struct Entry<'a> {
    /// Seconds since 1970.
    pub time: f64,
    /// The service or virtual host, if the line has one.
    pub site: Option<Cow<'a, str>>,
    pub target: Cow<'a, [u8]>,
    pub cacheable: bool,
    pub bytes: Option<u64>,
    pub size: Option<u64>,
    pub client: Cow<'a, [u8]>,
}

pub struct Parser {
    format: Format,
    /// Many lines in a row have one time, and reading it costs more than the rest of the line.
    last_time: (Vec<u8>, f64),
}

#[derive(Deserialize)]
struct JsonLine<'a> {
    time: &'a str,
    #[serde(borrow)]
    target: Cow<'a, str>,
    /// The same for every way of asking for one object.
    key: Option<Cow<'a, str>>,
    client: Option<&'a str>,
    method: Option<&'a str>,
    service: Option<&'a str>,
    bytes: Option<u64>,
    size: Option<u64>,
}

impl Format {
    /// The format that reads the most of `sample`.
    pub fn detect(sample: &[Vec<u8>]) -> Option<Self> {
        let score = |format| {
            let mut parser = Parser::new(format);
            sample.iter().filter(|line| parser.parse(line).is_some()).count()
        };
        let logs = [Self::OtherJson, Self::CloudFront, Self::Common, Self::Squid, Self::Json]
            .map(|format| (score(format), format));
        let (read, best) = logs.into_iter().max_by_key(|&(read, _)| read)?;
        // Any text would pass for keys, and a log in an unknown format would replay as all misses.
        let is_key = |line: &&Vec<u8>| {
            let fields = line.split(|byte| b" \t,;|".contains(byte)).count();
            let is_url = line.starts_with(b"/") || line.starts_with(b"http");
            (fields < 3 || is_url)
                && !has_columns(line)
                && !line.starts_with(b"{")
                && key(line).is_some()
        };
        let keys = sample.iter().filter(is_key).count();
        if read > 0 { Some(best) } else { (2 * keys > sample.len()).then_some(Self::Keys) }
    }
}

impl Parser {
    pub fn new(format: Format) -> Self {
        Self { format, last_time: (b"1970-01-01T00:00:00Z".into(), 0.0) }
    }

    pub fn parse<'a>(&mut self, line: &'a [u8]) -> Option<Entry<'a>> {
        match self.format {
            _ if line.len() >= MAX_LINE => None,
            Format::Common => self.common(line),
            Format::Squid => squid(line),
            Format::Json => self.json(line),
            Format::OtherJson => self.other_json(line),
            Format::CloudFront => self.cloudfront(line),
            Format::Keys => key(line),
        }
    }

    /// `client - user [time] "GET /path HTTP/1.1" status bytes ...`
    fn common<'a>(&mut self, line: &'a [u8]) -> Option<Entry<'a>> {
        // A client or a virtual host may be an IPv6 address in brackets.
        let bracket = line.windows(2).position(|pair| pair == b" [")?;
        let (head, (time, rest)) = (&line[..bracket], cut(&line[bracket + 2..], b']')?);
        let (site, client) = site_and_client(head)?;

        let rest = rest.trim_ascii_start().strip_prefix(b"\"")?;
        let mut escaped = false;
        let end = rest.iter().position(|&byte| {
            let ends = byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            ends
        })?;
        let (method, request) = cut(&rest[..end], b' ')?;
        let target = match request.iter().rposition(|&byte| byte == b' ') {
            Some(space) if request[space..].starts_with(b" HTTP/") => &request[..space],
            _ => request,
        };
        let mut tail = words(&rest[end + 1..]);
        number::<u16>(tail.next()?)?;
        let bytes =
            tail.next().and_then(|bytes| if bytes == b"-" { Some(0) } else { number(bytes) });
        Some(Entry {
            time: self.time(time)?,
            site: site.map(String::from_utf8_lossy),
            target: target.into(),
            cacheable: is_cacheable(method),
            bytes: Some(bytes?),
            size: None,
            client: client.into(),
        })
    }

    fn json<'a>(&mut self, line: &'a [u8]) -> Option<Entry<'a>> {
        let line: JsonLine = serde_json::from_str(str::from_utf8(line).ok()?).ok()?;
        Some(Entry {
            time: self.time(line.time.as_bytes())?,
            site: line.service.map(Cow::Borrowed),
            target: match line.key.unwrap_or(line.target) {
                Cow::Borrowed(target) => target.as_bytes().into(),
                Cow::Owned(target) => target.into_bytes().into(),
            },
            cacheable: line.method.is_none_or(|method| is_cacheable(method.as_bytes())),
            bytes: line.bytes,
            size: line.size,
            client: line.client.unwrap_or_default().as_bytes().into(),
        })
    }

    /// Each field is looked for under the names that people give it.
    fn other_json<'a>(&mut self, line: &'a [u8]) -> Option<Entry<'a>> {
        let line: Value = serde_json::from_slice(line).ok()?;
        let text = |names: &[&str]| {
            let found = names
                .iter()
                .flat_map(|name| [&line["request"][name], &line[name]])
                .find(|it| it.is_string() || it.is_number())?;
            Some(found.as_str().map_or_else(|| found.to_string(), Into::into))
        };
        let request: Vec<_> = line["request"].as_str().unwrap_or_default().split(' ').collect();
        let from_parts = || {
            let query = text(&["args", "query_string", "cs-uri-query"])
                .filter(|it| !matches!(&**it, "" | "-"));
            Some(
                text(&["uri", "url", "path", "cs-uri-stem"])?
                    + &query.map(|query| format!("?{query}")).unwrap_or_default(),
            )
        };
        let target = text(&["request_uri"])
            .or_else(|| Some(request.get(1)?.to_string()))
            .or_else(from_parts)?;
        let dated = || Some(format!("{}T{}Z", text(&["date"])?, text(&["time"])?));
        let time = dated().or_else(|| {
            text(&["msec", "ts", "time_iso8601", "time_local", "@timestamp", "timestamp", "time"])
        })?;
        let method = text(&["method", "request_method", "cs-method"])
            .or_else(|| request.get(1).map(|_| request[0].into()));
        Some(Entry {
            time: time
                .parse::<f64>()
                .ok()
                .map(|it| if it > 1e11 { it / 1e3 } else { it })
                .filter(|it| (0.0..1e11).contains(it))
                .or_else(|| self.time(time.as_bytes()))?,
            site: text(&["host", "http_host", "server_name", "x-host-header"]).map(Cow::Owned),
            target: target.into_bytes().into(),
            cacheable: method.is_none_or(|method| is_cacheable(method.as_bytes())),
            bytes: text(&["body_bytes_sent", "size", "bytes_sent", "bytes", "sc-bytes"])
                .and_then(|it| it.parse().ok()),
            size: None,
            client: text(&["client_ip", "remote_ip", "remote_addr", "c-ip"])
                .unwrap_or_default()
                .into_bytes()
                .into(),
        })
    }

    /// `date time location bytes client method host path status referrer agent query ...`
    fn cloudfront<'a>(&mut self, line: &'a [u8]) -> Option<Entry<'a>> {
        let fields: Vec<_> = line.split(|byte| *byte == b'\t').take(12).collect();
        let [date, time, _, bytes, client, method, host, path, _, _, _, query] = fields[..] else {
            return None;
        };
        Some(Entry {
            time: self.time(&[date, b"T", time, b"Z"].concat())?,
            site: Some(String::from_utf8_lossy(host)),
            target: if query == b"-" { path.into() } else { [path, b"?", query].concat().into() },
            cacheable: is_cacheable(method),
            bytes: Some(number(bytes)?),
            size: None,
            client: client.into(),
        })
    }

    /// Whether a line that is no request belongs in this format.
    pub fn is_heading(&self, line: &[u8]) -> bool {
        self.format == Format::CloudFront && line.starts_with(b"#")
    }

    fn time(&mut self, text: &[u8]) -> Option<f64> {
        if self.last_time.0 != text {
            let time = match text.get(2) {
                Some(b'/') => Timestamp::strptime("%d/%b/%Y:%H:%M:%S%.f %z", text).ok()?,
                _ => str::from_utf8(text).ok()?.parse().ok()?,
            };
            text.clone_into(&mut self.last_time.0);
            self.last_time.1 = time.as_duration().as_secs_f64();
        }
        Some(self.last_time.1)
    }
}

/// `time elapsed client result/status bytes method URL ...`
fn squid(line: &[u8]) -> Option<Entry<'_>> {
    let mut words = words(line);
    let time = number::<f64>(words.next()?).filter(|time| (0.0..1e11).contains(time))?;
    let (_elapsed, client) = (number::<i64>(words.next()?)?, words.next()?);
    let (_result, bytes) = (cut(words.next()?, b'/')?, number(words.next()?)?);
    let (cacheable, target) = (is_cacheable(words.next()?), words.next()?.into());
    Some(Entry {
        time,
        site: None,
        target,
        cacheable,
        bytes: Some(bytes),
        size: None,
        client: client.into(),
    })
}

fn key(line: &[u8]) -> Option<Entry<'_>> {
    let text = line.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control());
    let (target, client) = (line.into(), Cow::default());
    text.then_some(Entry {
        time: 0.0,
        site: None,
        target,
        cacheable: true,
        bytes: None,
        size: None,
        client,
    })
}

/// The client is followed by its identity and user. Before it may come a syslog's tag, the site, or clients
/// that a proxy names. `None` for anything else, which might be what tells sites apart.
fn site_and_client(head: &[u8]) -> Option<(Option<&[u8]>, &[u8])> {
    let all: SmallVec<[&[u8]; 8]> = words(head).collect();
    let is_address =
        |word: &[u8]| number::<IpAddr>(word.strip_suffix(b",").unwrap_or(word)).is_some();
    let before = &all[..all.len().saturating_sub(3)];
    let tagged = before
        .iter()
        .rposition(|word| matches!(word, [.., b':' | b'|']) && !is_address(word))
        .map_or(0, |at| at + 1);
    let (&first, &second) = (all.get(tagged)?, all.get(tagged + 1)?);
    let client = |word: &'_ [u8]| word.len() - usize::from(word.ends_with(b","));
    match &before[tagged..] {
        [] => Some((None, first)),
        [_] if is_address(first) && is_address(second) && !first.ends_with(b",") => {
            Some((Some(first), second))
        }
        _ if is_address(first) => Some((None, &first[..client(first)])),
        [_, others @ ..] if others.iter().all(|it| is_address(it)) => {
            let site = first
                .iter()
                .rposition(|&byte| byte == b':')
                .filter(|&at| number::<u16>(&first[at + 1..]).is_some())
                .map_or(first, |at| &first[..at]);
            // A time or a number in front would make each line a site of its own.
            (site.starts_with(b"[")
                || (!site.contains(&b':')
                    && (site.iter().any(u8::is_ascii_alphabetic) || is_address(site))))
            .then(|| (Some(site), &second[..client(second)]))
        }
        _ => None,
    }
}

/// Whether it has a time or other fields beside a URL, which would make each line a key of its own.
fn has_columns(line: &[u8]) -> bool {
    let fields: Vec<_> = line
        .split(|byte| b" \t,;|".contains(byte))
        .map(|field| field.strip_prefix(b"\"").unwrap_or(field))
        .collect();
    let is_time = |field: &&[u8]| {
        number::<f64>(field).is_some_and(|it| it >= 1e9)
            || field
                .windows(7)
                .any(|it| matches!(it, [b'0'..=b'9', b':', _, _, b':', b'0'..=b'9', _]))
    };
    fields.len() > 1
        && (fields.iter().any(is_time)
            || fields[1..]
                .iter()
                .any(|field| field.starts_with(b"/") || field.starts_with(b"http")))
}

fn is_cacheable(method: &[u8]) -> bool {
    method.eq_ignore_ascii_case(b"GET") || method.eq_ignore_ascii_case(b"HEAD")
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn cut(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

pub fn number<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Option<Entry<'_>> {
        Parser::new(Format::detect(&[line.into()])?).parse(line.as_bytes())
    }

    #[test]
    fn every_log_format_gives_the_same_request() {
        for line in [
            r#"10.0.0.1 - - [14/Nov/2023:22:13:20 +0000] "GET /a?b HTTP/1.1" 200 7"#,
            r#"10.0.0.1 - Jo Doe [14/nov/2023:14:13:20 -0800] "HEAD /a?b HTTP/2.0" 200 7 "-" "\"x""#,
            r#"www.example.com:443 10.0.0.1 - - [2023-11-14T23:13:20+01:00] "GET /a?b" 200 7 0.2"#,
            "1700000000.000     12 10.0.0.1 TCP_MISS/200 7 GET /a?b - HIER_DIRECT/10.0.0.2 text/css",
            r#"{"time":"2023-11-14T22:13:20.000Z","client":"10.0.0.1","target":"\/a?b","bytes":7}"#,
        ] {
            let Entry { time, target, cacheable, bytes, client, .. } = read(line).expect(line);
            let expected = (1.7e9, &b"/a?b"[..], true, Some(7), &b"10.0.0.1"[..]);
            assert_eq!((time, &*target, cacheable, bytes, &*client), expected, "{line}");
        }
    }

    #[test]
    fn a_quote_or_a_space_in_a_path_is_part_of_it() {
        let line = r#"::1 - - [14/Nov/2023:22:13:20 +0000] "POST /a \"b\\ HTTP/1.1" 304 -"#;
        let Entry { target, cacheable, bytes, .. } = read(line).unwrap();
        assert_eq!((&*target, cacheable, bytes), (&br#"/a \"b\\"#[..], false, Some(0)));
    }

    #[test]
    fn a_log_in_another_format_does_not_pass_for_keys() {
        for line in ["2023-11-14 22:13:20 GET /a 200", "1,/a,200", r#"{"url":"/a"}"#, "\x7fELF\x01"]
        {
            assert_eq!(read(line), None, "{line}");
        }
        for line in ["17", "my file.png", "/w_1,h_2,q_3/a.png"] {
            assert_eq!(*read(line).unwrap().target, *line.as_bytes());
        }
    }
}
