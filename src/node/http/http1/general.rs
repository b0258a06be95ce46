//! Any HTTP/1 request, by hyper.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};

use super::plain::keeps_alive;
use crate::node::http::body::{RequestBody, ResponseBody, Tunnel};
use crate::node::http::handler::{Handler, Interim, Interims, MAX_HEAD_BYTES, Peer};
use crate::node::http::socket::Socket;
use crate::node::http::watchdog::{Exchange, Marks, WatchedBody};

/// hyper takes no further frame of a body while it holds this much.
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// The next request on the socket, which the handler has been given already.
pub struct Begun<B> {
    pub response: Pin<Box<dyn Future<Output = Response<B>> + Send>>,
    pub interims: Interims,
}

/// Why hyper has given the socket back.
pub enum Leave {
    /// All is sent, and the connection stays open.
    AtRest,
    Closed,
    Upgraded(Box<Tunnel>),
}

/// What it has read and not used goes back into `socket`.
pub async fn serve<H: Handler>(
    socket: &mut Socket<impl AsyncRead + AsyncWrite + Unpin>,
    handler: &H,
    peer: Peer,
    marks: &Arc<Marks>,
    begun: Option<Begun<H::Body>>,
    mut last_call: impl Future + Unpin,
) -> Leave {
    let begun = Mutex::new(begun);
    marks.may_rest.store(false, Relaxed);
    let mut connection = http1::Builder::new()
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_BUFFER_BYTES)
        .header_read_timeout(None)
        .half_close(true)
        .serve_connection(
            TokioIo::new(socket),
            service_fn(|request| respond(handler, request, peer, marks, begun.lock().take())),
        );
    let mut is_stopping = false;
    let leave = poll_fn(|cx| {
        if !is_stopping && last_call.poll_unpin(cx).is_ready() {
            is_stopping = true;
            Pin::new(&mut connection).graceful_shutdown();
        }
        if let Poll::Ready(served) = connection.poll_unpin(cx) {
            let tunnel = marks.tunnel.lock().take().filter(|_| served.is_ok() && !is_stopping);
            return Poll::Ready(tunnel.map_or(Leave::Closed, Leave::Upgraded));
        }
        // hyper flushes before it waits, so with the socket unblocked it holds no output.
        let is_at_rest = marks.may_rest.load(Relaxed)
            && marks.open.load(Relaxed) == 0
            && !marks.blocked.load(Relaxed);
        if H::ANSWERS_AT_ONCE
            && is_at_rest
            && !is_stopping
            && !marks.is_shut.load(Relaxed)
            && !marks.head_begun.load(Relaxed)
        {
            return Poll::Ready(Leave::AtRest);
        }
        Poll::Pending
    });
    let leave = leave.await;
    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    io.into_inner().put_back(read_buf);
    leave
}

fn respond<H: Handler>(
    handler: &H,
    request: Request<Incoming>,
    peer: Peer,
    marks: &Arc<Marks>,
    begun: Option<Begun<H::Body>>,
) -> impl Future<Output = Result<Response<Paced<H::Body>>, Infallible>> + use<H> {
    let exchange = Exchange::begin(marks.clone());
    marks.awaits_head.store(true, Relaxed);
    marks.uploads.store(!request.body().is_end_stream(), Relaxed);
    // An HTTP/1.0 client would take one for the response.
    let takes_interims = request.version() == Version::HTTP_11;
    let is_connect = request.method() == Method::CONNECT;
    let is_plain = takes_interims
        && !is_connect
        && request.body().is_end_stream()
        && keeps_alive(request.headers());
    let mut interims = Interims::default();
    let response = match begun {
        Some(begun) => {
            interims = begun.interims;
            Either::Left(begun.response)
        }
        None => Either::Right(handler.handle(request.map(RequestBody::Http1), peer, &mut interims)),
    };
    async move {
        let marks = exchange.marks();
        let (mut response, mut head, mut queued) = (pin!(response), None, false);
        let head = poll_fn(|cx| {
            if head.is_none()
                && let Poll::Ready(ready) = response.as_mut().poll(cx)
            {
                head = Some(ready);
            }
            // The socket wakes this task when it has written one, so only one waits at a time.
            if queued && !marks.interims.lock().is_empty() {
                return Poll::Pending;
            }
            while let Some(interim) = interims.next(cx) {
                if takes_interims {
                    (*marks.interims.lock(), queued) = (encode(&interim), true);
                    return Poll::Pending;
                }
            }
            head.take().map_or(Poll::Pending, Poll::Ready)
        });
        let mut head: Response<H::Body> = head.await;
        if head.status() == StatusCode::SWITCHING_PROTOCOLS
            || (is_connect && head.status().is_success())
        {
            *marks.tunnel.lock() = head.body_mut().take_tunnel().map(Box::new);
        } else if marks.closing.load(Relaxed) {
            head.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        marks.may_rest.store(is_plain && !head.headers().contains_key(CONNECTION), Relaxed);
        marks.awaits_head.store(false, Relaxed);
        marks.can_pause.store(head.body().can_pause(), Relaxed);
        Ok(head.map(|body| Paced(exchange.answer(body))))
    }
}

fn encode(interim: &Interim) -> Vec<u8> {
    let (code, reason) = (interim.status().as_u16(), interim.status().canonical_reason());
    let mut bytes = format!("HTTP/1.1 {code} {}\r\n", reason.unwrap_or_default()).into_bytes();
    for (name, value) in interim.headers() {
        bytes.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    bytes.extend(b"\r\n");
    bytes
}

/// Gives hyper nothing while the socket is full, since hyper would hold on to it.
struct Paced<B>(WatchedBody<B>);

impl<B: ResponseBody> Body for Paced<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if self.0.can_pause() && self.0.marks().blocked.load(Relaxed) {
            self.0.hold(cx);
            return Poll::Pending;
        }
        Pin::new(&mut self.0).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}
