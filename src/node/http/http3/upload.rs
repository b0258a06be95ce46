//! The body of an HTTP/3 request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::server::RequestStream;
use http::header::CONTENT_LENGTH;
use http::{Method, Request};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use super::transport::Receiver;
use crate::caching::headers::whole_number;
use crate::node::http::body::{BoxError, RequestBody};

struct Upload {
    stream: RequestStream<Receiver, Bytes>,
    first: Option<Bytes>,
    /// By `Content-Length`, which `h3` does not check.
    left: Option<u64>,
}

/// `None` if the request is malformed, or the client has given up.
pub async fn with_body(
    request: Request<()>,
    stream: RequestStream<Receiver, Bytes>,
) -> Option<Request<RequestBody>> {
    let mut lengths =
        request.headers().get_all(CONTENT_LENGTH).iter().map(|it| whole_number(it.as_bytes()));
    let left = match (lengths.next(), lengths.next()) {
        (None, _) => None,
        (Some(length), None) => Some(length?),
        _ => return None,
    };
    let mut upload = Upload { stream, first: None, left };
    // Only the end of the stream shows that there is no body, and the cache must know.
    if left.map_or(matches!(*request.method(), Method::GET | Method::HEAD), |length| length == 0) {
        let Some(frame) = upload.frame().await else {
            return Some(request.map(|()| RequestBody::Empty));
        };
        upload.first = frame.ok()?.into_data().ok();
    }
    Some(request.map(|()| RequestBody::Http3(upload.boxed_unsync())))
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(first) = self.first.take() {
            return Poll::Ready(Some(Ok(Frame::data(first))));
        }
        let data = ready!(self.stream.poll_recv_data(cx))?
            .map(|mut data| data.copy_to_bytes(data.remaining()));
        if let Some(left) = &mut self.left {
            let rest = data
                .as_ref()
                .map_or((*left == 0).then_some(0), |data| left.checked_sub(data.len() as u64));
            *left = rest.ok_or("the body's length is not the one that was stated")?;
        }
        Poll::Ready(data.map(|data| Ok(Frame::data(data))))
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
