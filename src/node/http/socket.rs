//! A client's socket, which tells the watchdog what moves, and does for HTTP/1 what hyper does not.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::watchdog::Marks;

/// HTTP/2's answers to pings and settings are smaller, and must not keep a connection alive.
const PROGRESS_BYTES: usize = 64;
/// How often a client that has shut its side is looked at.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How long a response may stand still once its client seems to have left.
const LEFT_AFTER: Duration = Duration::from_secs(1);
/// How long an upload is read and dropped after its response, so that no reset overtakes that.
const LINGER: Duration = Duration::from_secs(5);

pub struct Socket<T> {
    io: T,
    marks: Arc<Marks>,
    is_http1: bool,
    /// Goes out before anything else.
    backlog: Bytes,
    /// Comes in before anything else.
    unread: Bytes,
    input: Input,
    /// The `H` that starts the next response has been sent.
    sent_ahead: bool,
    timer: Option<Pin<Box<Sleep>>>,
}

/// What a look at the input has shown while a request was waiting.
#[derive(Clone, Copy, PartialEq)]
enum Input {
    Unseen,
    Open,
    /// The first byte of the next request.
    Ahead(u8),
    /// The client shut its side before the response began, and may be waiting for it.
    HalfClosed,
    /// It did so in the middle of the response, so it has left, unless it reads on.
    Left,
    /// The connection is ending.
    Lingering,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Socket<T> {
    pub fn http1(io: T, marks: Arc<Marks>) -> Self {
        Self { is_http1: true, ..Self::http2(io, marks) }
    }

    pub fn http2(io: T, marks: Arc<Marks>) -> Self {
        let (backlog, input) = (Bytes::new(), Input::Unseen);
        Self {
            io,
            marks,
            is_http1: false,
            backlog,
            unread: Bytes::new(),
            input,
            sent_ahead: false,
            timer: None,
        }
    }

    /// Has these bytes read again, before any others.
    pub fn put_back(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.unread = if self.unread.is_empty() {
                bytes
            } else {
                [bytes, self.unread.clone()].concat().into()
            };
        }
    }

    /// The stream itself, and what has been read from it but not used.
    pub fn take_over(&mut self) -> (Vec<u8>, &mut T) {
        let ahead = if let Input::Ahead(byte) = self.input { Some(byte) } else { None };
        (std::mem::take(&mut self.unread).into_iter().chain(ahead).collect(), &mut self.io)
    }

    fn write(&mut self, cx: &mut Context, bufs: &[IoSlice]) -> Poll<io::Result<usize>> {
        if bufs.iter().any(|buf| !buf.is_empty()) && std::mem::take(&mut self.sent_ahead) {
            return Poll::Ready(Ok(1));
        }
        // For one buffer `send` is cheaper than `writev`, which goes through the file layer.
        let result = match bufs {
            [only] => Pin::new(&mut self.io).poll_write(cx, only),
            _ => Pin::new(&mut self.io).poll_write_vectored(cx, bufs),
        };
        self.marks.blocked.store(result.is_pending(), Relaxed);
        if let Poll::Ready(Ok(PROGRESS_BYTES..)) = result {
            self.marks.progressed.store(true, Relaxed);
        }
        if self.input == Input::Left {
            self.timer = None;
        }
        result
    }

    fn write_backlog(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.backlog.is_empty() {
            let backlog = self.backlog.clone();
            match ready!(self.write(cx, &[IoSlice::new(&backlog)]))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written if written < backlog.len() => self.backlog.advance(written),
                _ => {
                    self.backlog = Bytes::new();
                    // The body is waiting for this.
                    cx.waker().wake_by_ref();
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Fails if the client has gone while its request waits. One that has only shut its sending side
    /// looks the same until it is sent something, so it gets its response's first byte early.
    fn check_client(&mut self, cx: &mut Context) -> io::Result<()> {
        if matches!(self.input, Input::Unseen | Input::Open) && !self.marks.uploads.load(Relaxed) {
            let mut byte = [0];
            let mut buf = ReadBuf::new(&mut byte);
            if Pin::new(&mut self.io).poll_read(cx, &mut buf)?.is_pending() {
                self.input = Input::Open;
                return Ok(());
            }
            self.input = match buf.filled() {
                &[byte] => Input::Ahead(byte),
                _ if self.marks.awaits_head.load(Relaxed) => {
                    let written = Pin::new(&mut self.io).poll_write(cx, b"H")?;
                    self.sent_ahead = written == Poll::Ready(1);
                    Input::HalfClosed
                }
                _ if self.input == Input::Unseen => Input::HalfClosed,
                _ => Input::Left,
            };
        }
        let pause = if self.input == Input::Left { LEFT_AFTER } else { LOOK_EVERY };
        while matches!(self.input, Input::HalfClosed | Input::Left) && self.has_waited(pause, cx) {
            if self.input == Input::Left || self.marks.tcp().is_none_or(|tcp| tcp.is_closed) {
                return Err(ErrorKind::ConnectionAborted.into());
            }
        }
        Ok(())
    }

    fn has_waited(&mut self, span: Duration, cx: &mut Context) -> bool {
        self.timer.get_or_insert_with(|| Box::pin(sleep(span)));
        self.timer.take_if(|timer| timer.poll_unpin(cx).is_ready()).is_some()
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        match self.input {
            _ if !self.unread.is_empty() => {
                let (head, rest) = self.unread.split_at(self.unread.len().min(buf.remaining()));
                buf.put_slice(head);
                // An empty slice of the buffer would keep it alive.
                self.unread =
                    if rest.is_empty() { Bytes::new() } else { self.unread.slice_ref(rest) };
            }
            Input::Ahead(byte) if buf.remaining() > 0 => {
                buf.put_slice(&[byte]);
                self.input = Input::Unseen;
            }
            _ => ready!(Pin::new(&mut self.io).poll_read(cx, buf))?,
        }
        if self.marks.open.load(Relaxed) == 0 {
            self.marks.head_begun.store(true, Relaxed);
            if self.input == Input::Open {
                self.input = Input::Unseen;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Socket<T> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        ready!(self.write_backlog(cx))?;
        let result = self.write(cx, bufs);
        if result.is_ready() || !self.marks.can_pause.load(Relaxed) {
            return result;
        }
        // A copy of this piece, so that hyper lets go of the whole buffer that it was cut from.
        self.backlog = bufs.iter().map(|buf| &**buf).collect::<Vec<_>>().concat().into();
        cx.waker().wake_by_ref();
        Poll::Ready(Ok(self.backlog.len()))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    /// hyper calls this on every wake-up, once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.write_backlog(cx))?;
        if self.is_http1 && self.marks.working.load(Relaxed) > 0 {
            let interims = std::mem::take(&mut *self.marks.interims.lock());
            self.backlog = interims.into();
            ready!(self.write_backlog(cx))?;
            self.check_client(cx)?;
        }
        let flushed = Pin::new(&mut self.io).poll_flush(cx);
        // TLS has a buffer of its own.
        if self.marks.blocked.load(Relaxed) != flushed.is_pending() {
            self.marks.blocked.store(flushed.is_pending(), Relaxed);
            cx.waker().wake_by_ref();
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.marks.is_shut.store(true, Relaxed);
        if self.input != Input::Lingering {
            ready!(self.write_backlog(cx))?;
            ready!(Pin::new(&mut self.io).poll_shutdown(cx))?;
            (self.input, self.timer) = (Input::Lingering, None);
        }
        let may_have_more = self.marks.uploads.load(Relaxed) || self.marks.head_begun.load(Relaxed);
        while self.is_http1 && may_have_more && !self.has_waited(LINGER, cx) {
            let mut unwanted = [0; 16 << 10];
            let mut buf = ReadBuf::new(&mut unwanted);
            let read = ready!(Pin::new(&mut self.io).poll_read(cx, &mut buf));
            if read.is_err() || buf.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
