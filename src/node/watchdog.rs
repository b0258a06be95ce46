//! Decides when a client has kept a connection waiting too long.
//!
//! One timer per connection looks at these marks now and then, which costs far less than a timer
//! per request, and also catches a client that stops reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http_body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::config::Limits;

/// HTTP/2's answers to pings and settings are smaller, and must not keep a connection alive.
const PROGRESS_BYTES: usize = 64;
/// The marks are read this often, so a timeout fires at most this much late.
const LOOKS_PER_HEAD_TIMEOUT: u32 = 2;

/// What has happened on one connection since the watchdog last looked.
#[derive(Default)]
pub struct Marks {
    /// Requests that have been read and not yet answered in full.
    open: AtomicU32,
    /// Those among them that wait for this node and not for the client.
    working: AtomicU32,
    progressed: AtomicBool,
    /// Bytes have come that are not yet a whole head.
    head_begun: AtomicBool,
    /// The node is stopping, so responses end the connection.
    pub closing: AtomicBool,
}

impl Marks {
    /// Returns when the connection should be cut.
    pub async fn overdue(&self, limits: Limits, multiplexed: bool) {
        let mut quiet_since = Instant::now();
        let mut head_since = Some(quiet_since);
        loop {
            let pause = limits.head_timeout.min(limits.idle_timeout) / LOOKS_PER_HEAD_TIMEOUT;
            tokio::time::sleep(pause.max(Duration::from_millis(1))).await;
            let now = Instant::now();
            if self.progressed.swap(false, Relaxed) || self.working.load(Relaxed) > 0 {
                (quiet_since, head_since) = (now, None);
            }
            if !multiplexed && self.head_begun.load(Relaxed) {
                head_since.get_or_insert(now);
            }
            let slow_head = head_since.is_some_and(|since| now >= since + limits.head_timeout);
            if slow_head || now >= quiet_since + limits.idle_timeout {
                return;
            }
        }
    }
}

/// One request, from its head to the end of its response.
pub struct Exchange {
    marks: Arc<Marks>,
    working: bool,
}

impl Exchange {
    pub fn begin(marks: Arc<Marks>) -> Self {
        marks.head_begun.store(false, Relaxed);
        marks.open.fetch_add(1, Relaxed);
        marks.working.fetch_add(1, Relaxed);
        Self { marks, working: true }
    }

    pub fn is_last(&self) -> bool {
        self.marks.closing.load(Relaxed)
    }

    pub fn answer<B>(mut self, body: B) -> WatchedBody<B> {
        self.set_working(false);
        WatchedBody { body, exchange: self }
    }

    fn set_working(&mut self, working: bool) {
        self.marks.progressed.store(true, Relaxed);
        match (std::mem::replace(&mut self.working, working), working) {
            (false, true) => self.marks.working.fetch_add(1, Relaxed),
            (true, false) => self.marks.working.fetch_sub(1, Relaxed),
            _ => return,
        };
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.set_working(false);
        self.marks.open.fetch_sub(1, Relaxed);
    }
}

pub struct WatchedBody<B> {
    body: B,
    exchange: Exchange,
}

impl<B: Body + Unpin> Body for WatchedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.exchange.set_working(frame.is_pending());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub struct WatchedIo<T> {
    pub io: T,
    pub marks: Arc<Marks>,
}

impl<T> WatchedIo<T> {
    fn wrote(&self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(PROGRESS_BYTES..)) = result {
            self.marks.progressed.store(true, Relaxed);
        }
        result
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for WatchedIo<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.io).poll_read(cx, buf))?;
        if self.marks.open.load(Relaxed) == 0 {
            self.marks.head_begun.store(true, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for WatchedIo<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.io).poll_write(cx, buf);
        self.wrote(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        // For one buffer `send` is cheaper than `writev`, which goes through the file layer.
        let result = match bufs {
            [only] => Pin::new(&mut self.io).poll_write(cx, only),
            _ => Pin::new(&mut self.io).poll_write_vectored(cx, bufs),
        };
        self.wrote(result)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
