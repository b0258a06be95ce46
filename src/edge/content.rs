//! The body of a response, on its way to a client or a peer.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{BoxStream, try_unfold};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http_body::{Body, Frame, SizeHint};

use super::failure::Failure;

pub enum Content {
    /// Shares the stored bytes.
    Whole(Bytes),
    /// An error breaks the transfer, so that nobody takes a part for the whole.
    Stream(BoxStream<'static, Result<Bytes, Failure>>),
}

/// Gives a body piece by piece.
pub trait Chunks: Send + Sized + 'static {
    /// `None` at the end.
    fn chunk(&mut self) -> impl Future<Output = Result<Option<Bytes>, Failure>> + Send;

    fn into_content(self) -> Content {
        let next = async |mut chunks: Self| Ok(chunks.chunk().await?.map(|chunk| (chunk, chunks)));
        let flush_then_fail = |failure| tokio::task::yield_now().map(|()| Err(failure));
        // hyper discards what it has buffered when a body fails, which may be the head too.
        Content::Stream(try_unfold(self, next).or_else(flush_then_fail).boxed())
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
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream(chunks) => chunks.poll_next_unpin(cx).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(_) => SizeHint::new(),
        }
    }
}
