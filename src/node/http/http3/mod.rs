//! One HTTP/3 connection.

mod framing;
mod transport;
mod upload;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use h3::error::Code;
use h3::server::{RequestResolver, RequestStream};
use http::{Request, Response};
use http_body::Body;
use http_body_util::BodyExt;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::body::{RequestBody, complete_head};
use super::handler::{Handler, Interims, MAX_HEAD_BYTES, Peer};
use super::watchdog::{Exchange, Marks};
use crate::config::Limits;
use transport::{Sender, Settled, Transport};

/// Then the client is asked to connect anew, since `h3` remembers every request that had no head.
const MAX_REQUESTS: usize = 100_000;
/// What a stream holds while it waits for the client to take more.
const PIECE: usize = 32 << 10;

pub async fn serve(
    quic: quinn::Connection,
    handler: impl Handler,
    peer: Peer,
    marks: &Arc<Marks>,
    limits: Limits,
    stopping: impl Future,
) {
    let transport = Transport::new(quic);
    let settled = transport.settled.clone();
    let mut settings = h3::server::builder();
    let Ok(mut connection) = settings
        .max_field_section_size(MAX_HEAD_BYTES as u64)
        .send_grease(false)
        .build(transport)
        .await
    else {
        return;
    };
    let (mut stopping, mut requests) = (pin!(stopping), JoinSet::new());
    for _ in 0..MAX_REQUESTS {
        let resolver = tokio::select! {
            biased;
            _ = &mut stopping => break,
            accepted = connection.accept() => match accepted {
                Ok(Some(resolver)) => resolver,
                Ok(None) => break,
                Err(_) => return,
            },
        };
        let Some(settled) = settled.lock().take() else { return };
        requests.spawn(exchange(
            resolver,
            settled,
            handler.clone(),
            peer,
            marks.clone(),
            limits.head_timeout,
        ));
        while requests.try_join_next().is_some() {}
    }
    // GOAWAY tells the client which requests to send again.
    if connection.shutdown(1).await.is_ok() {
        while requests.join_next().await.is_some() {}
    }
}

async fn exchange(
    resolver: RequestResolver<Transport, Bytes>,
    mut settled: Settled,
    handler: impl Handler,
    peer: Peer,
    marks: Arc<Marks>,
    head_timeout: Duration,
) -> Option<()> {
    let (request, stream) = timeout(head_timeout, resolver.resolve_request()).await.ok()?.ok()?;
    let (mut stream, receiving) = stream.split();
    let Ok(Some(request)) = timeout(head_timeout, upload::with_body(request, receiving)).await
    else {
        stream.stop_stream(Code::H3_MESSAGE_ERROR);
        return None;
    };
    let sent = tokio::select! {
        biased;
        sent = respond(&handler, request, peer, &mut stream, &marks) => sent,
        () = &mut settled => None,
    };
    match sent {
        // Closing the connection any sooner would lose what is still on its way.
        Some(()) => settled.await,
        // Dropping the stream would end it as if the body were whole.
        None => stream.stop_stream(Code::H3_INTERNAL_ERROR),
    }
    sent
}

async fn respond(
    handler: &impl Handler,
    request: Request<RequestBody>,
    peer: Peer,
    stream: &mut RequestStream<Sender, Bytes>,
    marks: &Arc<Marks>,
) -> Option<()> {
    let (exchange, mut interims) = (Exchange::begin(marks.clone()), Interims::default());
    let (mut response, mut last) = (pin!(handler.handle(request, peer, &mut interims)), None);
    let (mut head, body) = loop {
        let interim = poll_fn(|cx| {
            if last.is_none()
                && let Poll::Ready(response) = response.as_mut().poll(cx)
            {
                last = Some(response);
            }
            match interims.next(cx) {
                None if last.is_none() => Poll::Pending,
                interim => Poll::Ready(interim),
            }
        });
        match interim.await {
            Some(interim) => stream.send_response(interim).await.ok()?,
            None => break last?.into_parts(),
        }
    };
    let mut body = exchange.answer(body);
    complete_head(&mut head.headers, &body);
    stream.send_response(Response::from_parts(head, ())).await.ok()?;
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await.map(Result::ok)
    {
        let data = frame?.into_data().unwrap_or_default();
        // A copy, so that a client which stops reading does not hold a whole slice.
        let mut data = if body.can_pause() { Bytes::copy_from_slice(&data) } else { data };
        while !data.is_empty() {
            let mut sending = pin!(stream.send_data(data.split_to(data.len().min(PIECE))));
            let sent = poll_fn(|cx| {
                let sent = sending.as_mut().poll(cx);
                if sent.is_pending() {
                    body.hold(cx);
                }
                sent
            });
            sent.await.ok()?;
            marks.progressed.store(true, Relaxed);
        }
    }
    stream.finish().await.ok()
}
