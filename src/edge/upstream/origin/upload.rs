//! The body of a request to an origin.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use parking_lot::Mutex;

use crate::node::http::BoxError;

#[derive(Clone)]
pub enum Upload {
    Held(Bytes),
    /// Its clones share one stream, so it is whole only as long as none has been read.
    Streamed(Lent),
}

#[derive(Clone)]
pub struct Lent(Arc<Mutex<UnsyncBoxBody<Bytes, BoxError>>>);

impl Upload {
    pub const NONE: Self = Self::Held(Bytes::new());

    pub fn streamed(body: impl Body<Data = Bytes, Error = BoxError> + Send + 'static) -> Self {
        Self::Streamed(Lent(Arc::new(Mutex::new(body.boxed_unsync()))))
    }
}

impl Body for Lent {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut *self.0.lock()).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().size_hint()
    }
}
