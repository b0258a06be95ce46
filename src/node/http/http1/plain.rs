//! Plain, well-formed requests, and responses that are whole at once. Whatever is read or written here
//! is exactly as hyper has it, and anything else is left to hyper.

use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, DATE, EXPECT, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri};

use crate::caching::headers::whole_number;
use crate::caching::time::Time;

pub const MAX_PLAIN_BYTES: usize = 8 << 10;
const MAX_FIELDS: usize = 48;

/// The request that `input` starts with, and its length. Its fields go into `headers`, which is empty.
pub fn read(input: &Bytes, mut headers: HeaderMap) -> Option<(Request<()>, usize)> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut parsed = httparse::Request::new(&mut []);
    let status =
        parsed.parse_with_uninit_headers(&input[..input.len().min(MAX_PLAIN_BYTES)], &mut fields);
    let (httparse::Status::Complete(length), 1) = (status.ok()?, parsed.version?) else {
        return None;
    };
    let method = match parsed.method? {
        "GET" => Method::GET,
        "HEAD" => Method::HEAD,
        _ => return None,
    };
    let target = parsed.path.filter(|path| path.starts_with('/') || path.starts_with("http://"))?;
    let uri = Uri::from_maybe_shared(input.slice_ref(target.as_bytes())).ok()?;
    headers.reserve(parsed.headers.len());
    for field in parsed.headers {
        let (name, value) = (HeaderName::from_bytes(field.name.as_bytes()).ok()?, field.value);
        match name {
            CONTENT_LENGTH | TRANSFER_ENCODING | EXPECT | UPGRADE | TE => return None,
            CONNECTION if !value.eq_ignore_ascii_case(b"keep-alive") => return None,
            name => {
                headers.append(name, HeaderValue::from_maybe_shared(input.slice_ref(value)).ok()?)
            }
        };
    }
    let mut request = Request::new(());
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, uri, headers);
    Some((request, length))
}

/// Whether a request's fields leave no doubt that its connection stays open.
pub fn keeps_alive(request: &HeaderMap) -> bool {
    request
        .get_all(CONNECTION)
        .iter()
        .all(|value| value.as_bytes().eq_ignore_ascii_case(b"keep-alive"))
}

/// Appends the head of a response whose body is `length` long. After `None`, `out` holds nothing of use.
pub fn write<B>(
    response: &Response<B>,
    is_head: bool,
    length: u64,
    out: &mut Vec<u8>,
) -> Option<()> {
    let status = response.status();
    let has_no_body = is_head || matches!(status.as_u16(), 204 | 304);
    if status.is_informational() || (has_no_body && length > 0) {
        return None;
    }
    for part in ["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason()?, "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    let mut line = |name: &str, value: &[u8]| {
        out.reserve(name.len() + value.len() + 4);
        out.extend_from_slice(name.as_bytes());
        out.extend_from_slice(b": ");
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    };
    let (mut has_length, mut has_date) = (false, false);
    for (name, value) in response.headers() {
        match *name {
            CONNECTION | TRANSFER_ENCODING | TRAILER => return None,
            CONTENT_LENGTH if has_length => return None,
            CONTENT_LENGTH if length == 0 && !is_head => continue,
            CONTENT_LENGTH if !is_head && whole_number(value.as_bytes()) != Some(length) => {
                return None;
            }
            CONTENT_LENGTH => has_length = true,
            DATE => has_date = true,
            _ => {}
        }
        line(name.as_str(), value.as_bytes());
    }
    if !has_length && !has_no_body {
        line("content-length", itoa::Buffer::new().format(length).as_bytes());
    }
    if !has_date {
        with_date(|date| line("date", date));
    }
    out.extend_from_slice(b"\r\n");
    Some(())
}

fn with_date(take: impl FnOnce(&[u8])) {
    thread_local! {
        static LATEST: RefCell<(u64, HeaderValue)> = const { RefCell::new((0, HeaderValue::from_static(""))) };
    }
    let second = SystemTime::now().duration_since(UNIX_EPOCH).map_or(1, |since| since.as_secs());
    LATEST.with_borrow_mut(|(made, date)| {
        if *made != second {
            (*made, *date) = (second, Time(second * 1000).to_field());
        }
        take(date.as_bytes());
    });
}
