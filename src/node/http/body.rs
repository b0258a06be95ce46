//! The bodies that pass between a connection and its handler.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, DATE};
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::caching::time::Time;

pub type BoxError = Box<dyn Error + Send + Sync>;

pub enum RequestBody {
    Http1(Incoming),
    Http2 { stream: h2::RecvStream, left: Option<u64> },
    Http3(UnsyncBoxBody<Bytes, BoxError>),
    Empty,
}

/// An error breaks the transfer.
pub trait ResponseBody: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static {
    /// Whether it is one frame at most, which is there now.
    fn is_whole(&self) -> bool {
        false
    }

    /// Whether its frames are pieces of larger buffers, which [`Self::pause`] lets go of.
    fn can_pause(&self) -> bool {
        false
    }

    /// The client has stopped reading.
    fn pause(&mut self) {}

    /// For a 101 or a CONNECT: where the connection leads from then on.
    fn take_tunnel(&mut self) -> Option<Tunnel> {
        None
    }
}

pub struct Tunnel {
    pub far_end: Box<dyn Duplex>,
    /// Hears how many bytes go to the client. It is dropped when the tunnel closes.
    pub on_sent: Box<dyn FnMut(usize) + Send>,
}

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Adds what hyper adds for HTTP/1.
pub(super) fn complete_head(headers: &mut HeaderMap, body: &impl Body) {
    headers.entry(DATE).or_insert_with(|| Time::from(SystemTime::now()).to_field());
    if let Some(length) = body.size_hint().exact().filter(|_| !body.is_end_stream()) {
        headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
}

impl ResponseBody for axum::body::Body {}

impl ResponseBody for http_body_util::Full<Bytes> {
    fn is_whole(&self) -> bool {
        true
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Empty => Poll::Ready(None),
            Self::Http3(body) => Pin::new(body).poll_frame(cx),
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
            Self::Http3(_) => false,
            Self::Empty => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2 { left, .. } => left.map_or_else(SizeHint::new, SizeHint::with_exact),
            Self::Http3(body) => body.size_hint(),
            Self::Empty => SizeHint::with_exact(0),
        }
    }
}
