//! Pass: frames a request's body for an HTTP/1.1 origin.

use std::time::Duration;

use bytes::BytesMut;
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use tokio::time::timeout;

use crate::edge::upstream::Upload;
use crate::node::http::RequestBody;

/// A body is held up to this size: so that it can be sent again, or be given a length.
const MAX_HELD_BYTES: usize = 64 << 10;
/// How long a body of unknown length may take to show that it is short. Many origins refuse chunks,
/// and HTTP/2 clients need not state a length.
const GATHER_WITHIN: Duration = Duration::from_millis(100);

/// Sets the framing in `headers`. `None` if the client broke off.
pub async fn prepare(
    mut body: RequestBody,
    method: &Method,
    headers: &mut HeaderMap,
    idle_timeout: Duration,
) -> Option<Upload> {
    let mut held = BytesMut::new();
    match body.size_hint().exact() {
        _ if body.is_end_stream() => {}
        Some(length)
            if length > MAX_HELD_BYTES as u64 || (length > 0 && !method.is_idempotent()) =>
        {
            return Some(Upload::streamed(body));
        }
        Some(_) => _ = timeout(idle_timeout, gather(&mut body, &mut held)).await.ok()??,
        None => {
            if !timeout(GATHER_WITHIN, gather(&mut body, &mut held)).await.unwrap_or(Some(false))? {
                headers.remove(CONTENT_LENGTH);
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
                let frames =
                    stream::iter([Ok(Frame::data(held.freeze()))]).chain(BodyStream::new(body));
                return Some(Upload::streamed(StreamBody::new(frames)));
            }
        }
    }
    // Without it, servers answer 411 to the methods that expect a body.
    if !held.is_empty()
        || !matches!(*method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS)
    {
        headers.insert(CONTENT_LENGTH, held.len().into());
    }
    Some(Upload::Held(held.freeze()))
}

/// Whether the body ended within the bound.
async fn gather(body: &mut RequestBody, held: &mut BytesMut) -> Option<bool> {
    while held.len() <= MAX_HELD_BYTES {
        let Some(frame) = body.frame().await else { return Some(true) };
        held.extend_from_slice(&frame.ok()?.into_data().unwrap_or_default());
    }
    Some(false)
}
