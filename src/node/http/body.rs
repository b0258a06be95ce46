//! The bodies that pass between a connection and its handler.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

pub type BoxError = Box<dyn Error + Send + Sync>;

pub enum RequestBody {
    Http1(Incoming),
    Http2 { stream: h2::RecvStream, left: Option<u64> },
}

/// An error breaks the transfer.
pub trait ResponseBody: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static {
    /// Whether its frames are pieces of larger buffers, which [`Self::pause`] lets go of.
    fn can_pause(&self) -> bool {
        false
    }

    /// The client has stopped reading.
    fn pause(&mut self) {}
}

impl ResponseBody for axum::body::Body {}
impl ResponseBody for http_body_util::Full<Bytes> {}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Http2 { stream, left } => {
                let Some(data) = ready!(stream.poll_data(cx)?) else { return Poll::Ready(None) };
                stream.flow_control().release_capacity(data.len())?;
                *left = left.map(|left| left.saturating_sub(data.len() as u64));
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2 { stream, .. } => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2 { left, .. } => left.map_or_else(SizeHint::new, SizeHint::with_exact),
        }
    }
}
