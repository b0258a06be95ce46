//! One HTTP/1 connection.
//!
//! Between requests it holds no buffer. A plain request that can be answered at once takes one read and
//! one write here. For any other, hyper has the socket until it is at rest again.

mod general;
mod plain;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::future::{poll_fn, ready};
use std::io;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use http::{HeaderMap, Method};
use http_body::Body;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::body::{RequestBody, ResponseBody};
use super::handler::{Handler, Interims, Peer};
use super::socket::Socket;
use super::tunnel;
use super::watchdog::Marks;
use general::{Begun, Leave};

/// How long a stopping node waits for a request that may already be on its way.
const LAST_CALL: Duration = Duration::from_millis(500);
/// A body up to this size is copied behind its head, since one buffer is cheaper to send than two.
const MAX_JOINED_BYTES: usize = 16 << 10;

thread_local! {
    /// What one request after another works in.
    static OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static FIELDS: Cell<Option<HeaderMap>> = const { Cell::new(None) };
}

/// What a connection has to wait for, other than its next request.
enum Detour<B> {
    /// The rest of a response, and its body, whose end is when it is dropped.
    Write(Box<(bytes::buf::Chain<Bytes, Bytes>, B)>),
    General(Option<Begun<B>>),
    Close,
}

pub async fn serve<H: Handler>(
    io: impl AsyncRead + AsyncWrite + Unpin,
    handler: &H,
    peer: Peer,
    marks: &Arc<Marks>,
    stopping: Pin<&mut impl Future>,
) {
    let mut socket = Socket::http1(io, marks.clone());
    let mut last_call = pin!(async {
        stopping.await;
        marks.closing.store(true, Relaxed);
        Box::pin(tokio::time::sleep(LAST_CALL)).await;
    });
    loop {
        let detour = poll_fn(|cx| match answer_at_once(&mut socket, handler, peer, marks, cx) {
            Poll::Pending => last_call.as_mut().poll(cx).map(|()| Detour::Close),
            Poll::Ready(detour) => Poll::Ready(detour.unwrap_or(Detour::Close)),
        });
        // Boxed, so that an idle connection's task has no room for it.
        let detour =
            Box::pin(take(detour.await, &mut socket, handler, peer, marks, last_call.as_mut()));
        if detour.await.is_none() {
            return;
        }
    }
}

/// `None` if the connection is over.
async fn take<H: Handler>(
    detour: Detour<H::Body>,
    socket: &mut Socket<impl AsyncRead + AsyncWrite + Unpin>,
    handler: &H,
    peer: Peer,
    marks: &Arc<Marks>,
    mut last_call: Pin<&mut impl Future>,
) -> Option<()> {
    match detour {
        Detour::Write(mut rest) => {
            socket.write_all_buf(&mut rest.0).await.ok()?;
            return socket.flush().await.ok();
        }
        Detour::Close => _ = socket.shutdown().await,
        Detour::General(begun) => {
            match general::serve(socket, handler, peer, marks, begun, last_call.as_mut()).await {
                Leave::AtRest => return Some(()),
                Leave::Closed => {}
                // A tunnel has no end to wait for, and its client will connect to another edge.
                Leave::Upgraded(far_end) => {
                    let (early, io) = socket.take_over();
                    tokio::select! {
                        _ = Box::pin(tunnel::carry(io, early, *far_end, marks)) => {}
                        _ = last_call => {}
                    }
                }
            }
        }
    }
    None
}

/// Answers plain requests for as long as they are there, and take no wait.
fn answer_at_once<H: Handler>(
    socket: &mut Socket<impl AsyncRead + AsyncWrite + Unpin>,
    handler: &H,
    peer: Peer,
    marks: &Marks,
    cx: &mut Context,
) -> Poll<io::Result<Detour<H::Body>>> {
    let mut socket = Pin::new(socket);
    let mut input = Bytes::new();
    loop {
        if input.is_empty() {
            let mut room = [MaybeUninit::uninit(); plain::MAX_PLAIN_BYTES];
            let mut buffer = ReadBuf::uninit(&mut room);
            ready!(socket.as_mut().poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(Detour::Close));
            }
            input = Bytes::copy_from_slice(buffer.filled());
        }
        let is_open = H::ANSWERS_AT_ONCE && !marks.closing.load(Relaxed);
        let Some((request, length)) =
            is_open.then(|| plain::read(&input, FIELDS.take().unwrap_or_default())).flatten()
        else {
            marks.head_begun.store(true, Relaxed);
            socket.put_back(input);
            return Poll::Ready(Ok(Detour::General(None)));
        };
        let (is_head, mut interims) = (request.method() == Method::HEAD, Interims::default());
        let mut future = handler.handle(request.map(|()| RequestBody::Empty), peer, &mut interims);
        let mut output = OUTPUT.take();
        output.clear();
        let response = future.poll_unpin(cx).map(|response| {
            let length = response
                .body()
                .size_hint()
                .exact()
                .filter(|_| response.body().is_whole() && !interims.is_open());
            (
                length.and_then(|length| plain::write(&response, is_head, length, &mut output)),
                response,
            )
        });
        let (head, mut body) = match response {
            Poll::Ready((Some(()), response)) => response.into_parts(),
            other => {
                let response = match other {
                    Poll::Ready((_, response)) => ready(response).boxed(),
                    Poll::Pending => future.boxed(),
                };
                OUTPUT.set(output);
                socket.put_back(input);
                return Poll::Ready(Ok(Detour::General(Some(Begun { response, interims }))));
            }
        };
        input.advance(length);
        let mut fields = head.headers;
        fields.clear();
        FIELDS.set(Some(fields));
        marks.answered_at_once();

        let mut data = match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            _ => Bytes::new(),
        };
        let mut sent = 0;
        if data.len() <= MAX_JOINED_BYTES {
            output.extend_from_slice(&std::mem::take(&mut data));
            if let Poll::Ready(count) = socket.as_mut().poll_write(cx, &output)? {
                sent = count;
            }
        }
        let unsent = Bytes::copy_from_slice(&output[sent..]);
        OUTPUT.set(output);
        if !unsent.is_empty() || socket.as_mut().poll_flush(cx)?.is_pending() {
            socket.put_back(input);
            return Poll::Ready(Ok(Detour::Write(Box::new((unsent.chain(data), body)))));
        }
    }
}
