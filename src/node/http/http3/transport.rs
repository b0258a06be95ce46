//! quinn's streams as `h3` wants them, with [`Framing`] in between. `h3-quinn` has no place for that, and
//! panics if a stream is stopped while a read is pending.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use parking_lot::Mutex;
use quinn::{ConnectionError, ReadError, VarInt, WriteError};

use super::framing::{BadFrame, Framing};

type Streams<T> = BoxStream<'static, Result<T, ConnectionError>>;
/// Ends when the client has the whole response, or wants no more of it.
pub type Settled = BoxFuture<'static, ()>;

pub struct Transport {
    connection: quinn::Connection,
    requests: Streams<(quinn::SendStream, quinn::RecvStream)>,
    one_way: Streams<quinn::RecvStream>,
    opened: Streams<quinn::SendStream>,
    /// For the request that was accepted last.
    pub settled: Arc<Mutex<Option<Settled>>>,
}

pub struct Sender {
    stream: quinn::SendStream,
    writing: Option<WriteBuf<Bytes>>,
}

pub struct Receiver {
    stream: quinn::RecvStream,
    framing: Framing,
    input: Bytes,
}

pub struct Both(Sender, Receiver);

impl Transport {
    pub fn new(connection: quinn::Connection) -> Self {
        Self {
            requests: stream::unfold(connection.clone(), async |it| {
                Some((it.accept_bi().await, it))
            })
            .boxed(),
            one_way: stream::unfold(connection.clone(), async |it| {
                Some((it.accept_uni().await, it))
            })
            .boxed(),
            opened: stream::unfold(connection.clone(), async |it| Some((it.open_uni().await, it)))
                .boxed(),
            settled: Arc::default(),
            connection,
        }
    }
}

fn next<T>(streams: &mut Streams<T>, cx: &mut Context) -> Poll<Result<T, ConnectionErrorIncoming>> {
    streams
        .poll_next_unpin(cx)
        .map(|next| next.unwrap_or(Err(ConnectionError::LocallyClosed)).map_err(lost))
}

fn lost(error: ConnectionError) -> ConnectionErrorIncoming {
    match error {
        ConnectionError::ApplicationClosed(close) => {
            ConnectionErrorIncoming::ApplicationClose { error_code: close.error_code.into() }
        }
        ConnectionError::TimedOut => ConnectionErrorIncoming::Timeout,
        error => ConnectionErrorIncoming::Undefined(Arc::new(error)),
    }
}

fn with_connection(connection_error: ConnectionErrorIncoming) -> StreamErrorIncoming {
    StreamErrorIncoming::ConnectionErrorIncoming { connection_error }
}

fn code(number: u64) -> VarInt {
    number.try_into().unwrap_or(VarInt::MAX)
}

fn id(id: quinn::StreamId) -> StreamId {
    u64::from(id).try_into().expect("both are variable-length integers")
}

impl quic::Connection<Bytes> for Transport {
    type RecvStream = Receiver;
    type OpenStreams = Self;

    fn poll_accept_recv(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Result<Receiver, ConnectionErrorIncoming>> {
        next(&mut self.one_way, cx).map_ok(|stream| Receiver {
            stream,
            framing: Framing::of_one_way_stream(),
            input: Bytes::new(),
        })
    }

    fn poll_accept_bidi(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Result<Both, ConnectionErrorIncoming>> {
        let (sending, stream) = ready!(next(&mut self.requests, cx))?;
        *self.settled.lock() = Some(sending.stopped().map(drop).boxed());
        let receiver = Receiver { stream, framing: Framing::of_request(), input: Bytes::new() };
        Poll::Ready(Ok(Both(Sender { stream: sending, writing: None }, receiver)))
    }

    fn opener(&self) -> Self {
        Self::new(self.connection.clone())
    }
}

impl quic::OpenStreams<Bytes> for Transport {
    type BidiStream = Both;
    type SendStream = Sender;

    fn poll_open_bidi(&mut self, _: &mut Context) -> Poll<Result<Both, StreamErrorIncoming>> {
        Poll::Ready(Err(StreamErrorIncoming::Unknown("a server makes no requests".into())))
    }

    fn poll_open_send(&mut self, cx: &mut Context) -> Poll<Result<Sender, StreamErrorIncoming>> {
        next(&mut self.opened, cx)
            .map_ok(|stream| Sender { stream, writing: None })
            .map_err(with_connection)
    }

    fn close(&mut self, reason: Code, text: &[u8]) {
        self.connection.close(code(reason.value()), text);
    }
}

impl quic::SendStream<Bytes> for Sender {
    fn poll_ready(&mut self, cx: &mut Context) -> Poll<Result<(), StreamErrorIncoming>> {
        while let Some(data) = self.writing.as_mut().filter(|data| data.has_remaining()) {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, data.chunk())) {
                Ok(written) => data.advance(written),
                Err(WriteError::Stopped(code)) => {
                    return Poll::Ready(Err(StreamErrorIncoming::StreamTerminated {
                        error_code: code.into(),
                    }));
                }
                Err(WriteError::ConnectionLost(error)) => {
                    return Poll::Ready(Err(with_connection(lost(error))));
                }
                Err(error) => return Poll::Ready(Err(StreamErrorIncoming::Unknown(error.into()))),
            }
        }
        self.writing = None;
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        match self.writing.replace(data.into()) {
            None => Ok(()),
            Some(_) => {
                Err(StreamErrorIncoming::Unknown("the last frame was not yet written".into()))
            }
        }
    }

    fn poll_finish(&mut self, _: &mut Context) -> Poll<Result<(), StreamErrorIncoming>> {
        Poll::Ready(
            self.stream.finish().map_err(|error| StreamErrorIncoming::Unknown(error.into())),
        )
    }

    fn reset(&mut self, reason: u64) {
        let _ = self.stream.reset(code(reason));
    }

    fn send_id(&self) -> StreamId {
        id(self.stream.id())
    }
}

impl Receiver {
    fn refuse(&mut self, fault: BadFrame) -> StreamErrorIncoming {
        let reason =
            if fault == BadFrame::TooLong { Code::H3_EXCESSIVE_LOAD } else { Code::H3_FRAME_ERROR };
        let _ = self.stream.stop(code(reason.value()));
        StreamErrorIncoming::StreamTerminated { error_code: reason.value() }
    }
}

impl quic::RecvStream for Receiver {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context) -> Poll<Result<Option<Bytes>, StreamErrorIncoming>> {
        loop {
            if let Some(chunk) =
                self.framing.take(&mut self.input).map_err(|fault| self.refuse(fault))?
            {
                return Poll::Ready(Ok(Some(chunk)));
            }
            // The waker stays with the stream, so the future need not.
            let read = ready!(pin!(self.stream.read_chunk(usize::MAX, true)).poll(cx));
            match read {
                Ok(Some(chunk)) => self.input = chunk.bytes,
                Ok(None) => {
                    return Poll::Ready(
                        self.framing.end().map(|()| None).map_err(|fault| self.refuse(fault)),
                    );
                }
                Err(ReadError::Reset(code)) => {
                    return Poll::Ready(Err(StreamErrorIncoming::StreamTerminated {
                        error_code: code.into(),
                    }));
                }
                Err(ReadError::ConnectionLost(error)) => {
                    return Poll::Ready(Err(with_connection(lost(error))));
                }
                Err(error) => return Poll::Ready(Err(StreamErrorIncoming::Unknown(error.into()))),
            }
        }
    }

    fn stop_sending(&mut self, reason: u64) {
        let _ = self.stream.stop(code(reason));
    }

    fn recv_id(&self) -> StreamId {
        id(self.stream.id())
    }
}

impl Drop for Receiver {
    /// The response came before the upload's end, which is no error.
    fn drop(&mut self) {
        let _ = self.stream.stop(code(Code::H3_NO_ERROR.value()));
    }
}

impl quic::BidiStream<Bytes> for Both {
    type SendStream = Sender;
    type RecvStream = Receiver;

    fn split(self) -> (Sender, Receiver) {
        (self.0, self.1)
    }
}

impl quic::SendStream<Bytes> for Both {
    fn poll_ready(&mut self, cx: &mut Context) -> Poll<Result<(), StreamErrorIncoming>> {
        self.0.poll_ready(cx)
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        self.0.send_data(data)
    }

    fn poll_finish(&mut self, cx: &mut Context) -> Poll<Result<(), StreamErrorIncoming>> {
        self.0.poll_finish(cx)
    }

    fn reset(&mut self, reason: u64) {
        self.0.reset(reason);
    }

    fn send_id(&self) -> StreamId {
        self.0.send_id()
    }
}

impl quic::RecvStream for Both {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context) -> Poll<Result<Option<Bytes>, StreamErrorIncoming>> {
        self.1.poll_data(cx)
    }

    fn stop_sending(&mut self, reason: u64) {
        self.1.stop_sending(reason);
    }

    fn recv_id(&self) -> StreamId {
        self.1.recv_id()
    }
}
