//! One HTTP/1 connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::body::{RequestBody, ResponseBody};
use super::handler::{Handler, Interim, Interims, MAX_HEAD_BYTES, Peer};
use super::socket::Socket;
use super::tunnel;
use super::watchdog::{Exchange, Marks, WatchedBody};

/// hyper takes no further frame of a body while it holds this much.
const MAX_BUFFER_BYTES: usize = 128 << 10;
/// How long a stopping node waits for a request that may already be on its way.
const LAST_CALL: Duration = Duration::from_millis(500);

pub async fn serve(
    io: impl AsyncRead + AsyncWrite + Unpin,
    handler: impl Handler,
    peer: Peer,
    marks: &Arc<Marks>,
    stopping: impl Future,
) {
    let mut connection = http1::Builder::new()
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_BUFFER_BYTES)
        .header_read_timeout(None)
        .half_close(true)
        .serve_connection(
            TokioIo::new(Socket::http1(io, marks.clone())),
            service_fn(|request| respond(&handler, request, peer, marks)),
        );
    let mut last_call = pin!(async {
        stopping.await;
        marks.closing.store(true, Relaxed);
        tokio::time::sleep(LAST_CALL).await;
    });
    let served = tokio::select! {
        biased;
        served = &mut connection => served,
        () = &mut last_call => {
            Pin::new(&mut connection).graceful_shutdown();
            let _ = connection.await;
            return;
        }
    };
    let far_end = marks.tunnel.lock().take();
    if let (Ok(()), Some(far_end)) = (served, far_end) {
        let http1::Parts { io, read_buf, .. } = connection.into_parts();
        let (io, ahead) = io.into_inner().into_inner();
        let early = read_buf.into_iter().chain(ahead).collect();
        // A tunnel has no end to wait for, and its client will connect to another edge.
        tokio::select! {
            _ = Box::pin(tunnel::carry(io, early, *far_end, marks)) => {}
            () = last_call => {}
        }
    }
}

fn respond<H: Handler>(
    handler: &H,
    request: Request<Incoming>,
    peer: Peer,
    marks: &Arc<Marks>,
) -> impl Future<Output = Result<Response<Paced<H::Body>>, Infallible>> + use<H> {
    let exchange = Exchange::begin(marks.clone());
    marks.awaits_head.store(true, Relaxed);
    marks.uploads.store(!request.body().is_end_stream(), Relaxed);
    // An HTTP/1.0 client would take one for the response.
    let takes_interims = request.version() == Version::HTTP_11;
    let mut interims = Interims::default();
    let response = handler.handle(request.map(RequestBody::Http1), peer, &mut interims);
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
        if head.status() == StatusCode::SWITCHING_PROTOCOLS {
            *marks.tunnel.lock() = head.body_mut().take_tunnel().map(Box::new);
        } else if marks.closing.load(Relaxed) {
            head.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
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
