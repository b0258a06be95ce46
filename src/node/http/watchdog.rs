//! Decides when a client has kept a connection waiting too long.
//!
//! One timer per connection looks at these marks now and then, which costs far less than a timer
//! per request, and also catches a client that stops reading.

use std::os::fd::RawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::body::{ResponseBody, Tunnel};
use crate::config::Limits;
use crate::sys::TcpInfo;

/// A client that has been seen to read may rest this long before its body is paused.
const PAUSE_AFTER: Duration = Duration::from_millis(250);
/// The marks are read this often, so a timeout fires at most this much late.
const LOOKS_PER_HEAD_TIMEOUT: u32 = 2;

/// What has happened on one connection since the watchdog last looked, and what its socket and its
/// requests need to know of each other.
#[derive(Default)]
pub struct Marks {
    /// Open for as long as the connection is served. QUIC has none, and gives -1.
    socket: RawFd,
    /// Requests that have been read and not yet answered in full.
    pub open: AtomicU32,
    /// Those among them that wait for this node and not for the client.
    pub working: AtomicU32,
    pub progressed: AtomicBool,
    /// Bytes have come that are not yet a whole head.
    pub head_begun: AtomicBool,
    /// The socket takes no more bytes for now.
    pub blocked: AtomicBool,
    /// The node is stopping, so responses end the connection.
    pub closing: AtomicBool,
    /// The rest are for HTTP/1. No byte of the response has been written.
    pub awaits_head: AtomicBool,
    /// Nothing about the latest request or its response ends the connection.
    pub may_rest: AtomicBool,
    /// Its closing has begun.
    pub is_shut: AtomicBool,
    /// The latest request has a body.
    pub uploads: AtomicBool,
    /// The body being sent [can pause](ResponseBody::can_pause).
    pub can_pause: AtomicBool,
    /// 1xx responses for the socket to write, which hyper cannot do.
    pub interims: Mutex<Vec<u8>>,
    /// Where the connection leads once a 101 has been written.
    pub tunnel: Mutex<Option<Box<Tunnel>>>,
}

impl Marks {
    pub fn new(socket: RawFd) -> Self {
        Self { socket, ..Self::default() }
    }

    /// Stands for a whole [`Exchange`] that took no wait.
    pub fn answered_at_once(&self) {
        self.progressed.store(true, Relaxed);
        for mark in [&self.head_begun, &self.uploads, &self.can_pause] {
            mark.store(false, Relaxed);
        }
    }

    pub fn tcp(&self) -> Option<TcpInfo> {
        TcpInfo::of(self.socket)
    }

    /// Returns when the connection should be cut.
    pub async fn overdue(&self, limits: Limits, multiplexed: bool) {
        let mut quiet_since = Instant::now();
        let mut head_since = Some(quiet_since);
        let mut acked = None;
        loop {
            let pause = limits.head_timeout.min(limits.idle_timeout) / LOOKS_PER_HEAD_TIMEOUT;
            sleep(pause.max(Duration::from_millis(1))).await;
            let now = Instant::now();
            // A socket becomes writable only when a third of its buffer is free, which can take a
            // slow reader minutes.
            let acked_before = acked.take();
            if self.blocked.load(Relaxed) {
                acked = self.tcp().map(|tcp| tcp.bytes_acked);
            }
            let reads = acked.is_some() && acked != acked_before;
            if self.progressed.swap(false, Relaxed) || self.working.load(Relaxed) > 0 || reads {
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

    pub fn marks(&self) -> &Marks {
        &self.marks
    }

    pub fn answer<B>(mut self, body: B) -> WatchedBody<B> {
        self.set_working(false);
        WatchedBody { body, exchange: self, rest: Rest::Never }
    }

    /// It waits for the client, which is no progress.
    fn rest(&mut self) {
        if self.working {
            self.set_working(false);
        }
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
    rest: Rest,
}

/// Whether the client has stopped reading.
enum Rest {
    Never,
    Over,
    Since(Pin<Box<Sleep>>),
    Paused,
}

impl<B: ResponseBody> WatchedBody<B> {
    pub fn can_pause(&self) -> bool {
        self.body.can_pause()
    }

    /// To be called for as long as the client takes no more. Pausing at every hiccup would have the
    /// disk give the same bytes many times, so a client that has come back before gets a while.
    pub fn hold(&mut self, cx: &mut Context) {
        self.exchange.rest();
        if let Rest::Over = self.rest {
            self.rest = Rest::Since(Box::pin(sleep(PAUSE_AFTER)));
        }
        if let Rest::Since(timer) = &mut self.rest
            && timer.poll_unpin(cx).is_pending()
        {
            return;
        }
        self.body.pause();
        self.rest = Rest::Paused;
    }

    pub fn marks(&self) -> &Marks {
        self.exchange.marks()
    }
}

impl<B: ResponseBody> Body for WatchedBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if !matches!(self.rest, Rest::Never) {
            self.rest = Rest::Over;
        }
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
