//! The body of a response, on its way to a client or a peer.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{BoxStream, TryStreamExt};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::edge::compress;
use crate::edge::fill::{Excerpt, Reader};
use crate::edge::upstream::{Failure, Feed};
use crate::node::http::{Duplex, ResponseBody};

type Chunk = Result<Option<Bytes>, Failure>;

pub enum Content {
    /// Shares the stored bytes.
    Whole(Bytes),
    /// Between two chunks.
    Stream(Box<Stream>),
    Reading(BoxFuture<'static, (Box<Stream>, Chunk)>),
    /// It follows a 101, or the answer to a CONNECT, in place of a body.
    Tunnel(Box<dyn Duplex>),
}

/// Gives a body piece by piece. An error breaks the transfer, so that nobody takes a part for the
/// whole.
pub enum Stream {
    Slices(Reader),
    Feed(Feed),
    Excerpt(Excerpt),
    Compressing(compress::Output),
    Compressed(compress::Slices),
    /// Made from other bodies.
    Made(BoxStream<'static, Result<Bytes, Failure>>),
}

impl Stream {
    async fn next(mut self: Box<Self>) -> (Box<Self>, Chunk) {
        let chunk = match &mut *self {
            Self::Slices(reader) => reader.next().await,
            Self::Feed(feed) => feed.next().await,
            Self::Excerpt(excerpt) => excerpt.next().await,
            Self::Compressing(output) => output.next().await,
            Self::Compressed(slices) => slices.next().await,
            Self::Made(chunks) => chunks.try_next().await,
        };
        if chunk.is_err() {
            // hyper discards what it has buffered when a body fails, which may be the head too.
            tokio::task::yield_now().await;
        }
        (self, chunk)
    }
}

impl Content {
    /// All of it. `Ok(None)` if it is longer than `limit`.
    pub async fn within(mut self, limit: usize) -> Result<Option<Bytes>, Failure> {
        if let Self::Whole(bytes) = self {
            return Ok((bytes.len() <= limit).then_some(bytes));
        }
        let mut whole = Vec::new();
        while whole.len() <= limit {
            let Some(frame) = self.frame().await else { return Ok(Some(whole.into())) };
            whole.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        Ok(None)
    }
}

impl ResponseBody for Content {
    fn can_pause(&self) -> bool {
        !matches!(self, Self::Whole(_))
    }

    fn pause(&mut self) {
        let Self::Stream(stream) = self else { return };
        match &mut **stream {
            Stream::Slices(reader) => reader.pause(),
            Stream::Compressed(slices) => slices.pause(),
            _ => {}
        }
    }
}

impl From<Stream> for Content {
    fn from(stream: Stream) -> Self {
        Self::Stream(Box::new(stream))
    }
}

impl Default for Content {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

impl Body for Content {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let chunk = loop {
            if let Self::Reading(next) = &mut *self {
                let (stream, chunk) = ready!(next.poll_unpin(cx));
                *self =
                    if let Ok(Some(_)) = chunk { Self::Stream(stream) } else { Self::default() };
                break chunk;
            }
            *self = match std::mem::take(&mut *self) {
                Self::Whole(bytes) => break Ok(Some(bytes).filter(|bytes| !bytes.is_empty())),
                Self::Stream(stream) => Self::Reading(stream.next().boxed()),
                Self::Tunnel(_) => break Ok(None),
                reading => reading,
            };
        };
        Poll::Ready(chunk.map(|chunk| chunk.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            _ => SizeHint::new(),
        }
    }
}
