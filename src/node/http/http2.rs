//! One HTTP/2 connection. It is served on `h2` itself, because hyper cannot send a 1xx.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use http_body::Body;
use tokio::io::{AsyncRead, AsyncWrite};

use super::body::{RequestBody, ResponseBody, complete_head};
use super::handler::{Handler, Interims, MAX_HEAD_BYTES, MAX_STREAMS, Peer, UPLOAD_WINDOW};
use super::socket::Socket;
use super::watchdog::{Exchange, Marks, WatchedBody};
use crate::caching::headers::whole_number;

/// What a stream may have waiting for the socket, before it takes the next frame of its body.
const SEND_BUFFER_BYTES: usize = 64 << 10;

pub async fn serve(
    io: impl AsyncRead + AsyncWrite + Unpin,
    handler: impl Handler,
    peer: Peer,
    marks: &Arc<Marks>,
    stopping: impl Future,
) {
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(UPLOAD_WINDOW)
        .initial_connection_window_size(UPLOAD_WINDOW)
        .max_send_buffer_size(SEND_BUFFER_BYTES)
        .handshake(Socket::http2(io, marks.clone()));
    let Ok(mut connection) = handshake.await else { return };
    let mut stopping = pin!(stopping.fuse());
    loop {
        tokio::select! {
            biased;
            // GOAWAY tells the client which requests to send again, so there is no need to wait.
            _ = &mut stopping => connection.graceful_shutdown(),
            accepted = connection.accept() => {
                let Some(Ok((request, stream))) = accepted else { return };
                let (exchange, mut interims) = (Exchange::begin(marks.clone()), Interims::default());
                let response = handler.handle(with_body(request), peer, &mut interims);
                tokio::spawn(respond(response, interims, stream, exchange));
            }
        }
    }
}

fn with_body(request: Request<RecvStream>) -> Request<RequestBody> {
    // h2 resets a stream whose body turns out to have another length.
    let left = request.headers().get(CONTENT_LENGTH).and_then(|it| whole_number(it.as_bytes()));
    request.map(|stream| RequestBody::Http2 { stream, left })
}

/// `None` if the client has reset the stream, or gone.
async fn respond<B: ResponseBody>(
    response: impl Future<Output = Response<B>>,
    mut interims: Interims,
    mut stream: SendResponse<Bytes>,
    exchange: Exchange,
) -> Option<()> {
    let mut response = pin!(response);
    let response = poll_fn(|cx| {
        let response = response.as_mut().poll(cx);
        while let Some(interim) = interims.next(cx) {
            let _ = stream.send_informational(interim);
        }
        match response {
            Poll::Ready(response) => Poll::Ready(Some(response)),
            Poll::Pending => stream.poll_reset(cx).map(|_| None),
        }
    });
    let (mut head, body) = response.await?.into_parts();
    let body = exchange.answer(body);
    complete_head(&mut head.headers, &body);
    let is_empty = body.is_end_stream();
    let stream = stream.send_response(Response::from_parts(head, ()), is_empty).ok()?;
    if is_empty { Some(()) } else { send_body(body, stream).await }
}

async fn send_body<B: ResponseBody>(
    mut body: WatchedBody<B>,
    mut stream: SendStream<Bytes>,
) -> Option<()> {
    loop {
        let frame = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(Some(frame.map(Result::ok))),
            Poll::Pending => stream.poll_reset(cx).map(|_| None),
        });
        let data = match frame.await? {
            None => return stream.send_data(Bytes::new(), true).ok(),
            Some(None) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            Some(Some(frame)) => frame.into_data().unwrap_or_default(),
        };
        // h2 holds what it is given for as long as the client does not read.
        let data = if body.can_pause() { Bytes::copy_from_slice(&data) } else { data };
        let is_last = body.is_end_stream();
        stream.send_data(data, is_last).ok()?;
        if is_last {
            return Some(());
        }
        stream.reserve_capacity(1);
        let room = poll_fn(|cx| {
            while stream.capacity() == 0 {
                let capacity = stream.poll_capacity(cx);
                if capacity.is_pending() {
                    body.hold(cx);
                }
                if !matches!(ready!(capacity), Some(Ok(_))) {
                    return Poll::Ready(None);
                }
            }
            Poll::Ready(Some(()))
        });
        room.await?;
    }
}
