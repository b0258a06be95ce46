//! DNS over TCP (RFC 7766) and TLS (RFC 7858).

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::Histogram;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::time::timeout_at;
use tokio_rustls::TlsAcceptor;

use super::open::Open;
use super::shared::Shared;
use super::{Client, State, Transport};

/// Replies to pipelined queries are written together, up to about this many bytes.
const WRITE_AT: usize = 16 << 10;
const READ_SIZE: usize = 1024;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// Serves on the current runtime until the server stops.
pub fn serve<S: State>(
    listeners: Vec<TcpListener>,
    tls: Option<TlsAcceptor>,
    shared: Arc<Shared<S>>,
) {
    let open = Arc::new(Mutex::new(Open::default()));
    for listener in listeners {
        let accept = accept(listener, tls.clone(), shared.clone(), open.clone());
        tokio::spawn(shared.stop.clone().run_until_cancelled_owned(accept));
    }
}

async fn accept<S: State>(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    shared: Arc<Shared<S>>,
    open: Arc<Mutex<Open>>,
) {
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely, which only time can mend.
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let close = shared.stop.child_token();
        let limit = shared.state.load().config().dns.tcp_connections;
        let (turn, evicted) = open.lock().admit(close.clone(), limit);
        shared.metrics.tcp_evictions.inc_by(evicted);
        shared.metrics.tcp_connections.inc();
        let client = Client { address: peer.ip().to_canonical(), transport: Transport::Tcp };
        let mut connection =
            Connection { client, turn, shared: shared.clone(), open: open.clone() };
        let (tls, shared) = (tls.clone(), shared.clone());
        tokio::spawn(close.run_until_cancelled_owned(async move {
            let Some(tls) = tls else {
                return connection.serve(stream, &shared.metrics.tcp_duration).await;
            };
            let stream = timeout_at(connection.deadline(), tls.accept(stream)).await??;
            connection.serve(stream, &shared.metrics.tls_duration).await
        }));
        // Lets the evicted close, and the newcomer be read, before a flood brings more.
        tokio::task::yield_now().await;
    }
}

struct Connection<S> {
    client: Client,
    turn: u64,
    shared: Arc<Shared<S>>,
    open: Arc<Mutex<Open>>,
}

impl<S: State> Connection<S> {
    async fn serve(
        &mut self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        duration: &Histogram,
    ) -> io::Result<()> {
        let (mut input, mut output) = (Vec::new(), Vec::new());
        // Only a whole query moves the deadline, so a trickle of bytes holds nothing open.
        let mut deadline = self.deadline();
        loop {
            while split_message(&input).is_none() {
                input.reserve(READ_SIZE);
                let read = timeout_at(deadline, stream.read_buf(&mut input)).await??;
                if read == 0 || deadline <= Instant::now().into() {
                    return Ok(());
                }
            }
            let start = Instant::now();
            let answered = self.answer(&mut input, &mut output, start);
            if answered == 0 {
                continue;
            }
            self.turn = self.open.lock().renew(self.turn);
            timeout_at(self.deadline(), stream.write_all(&output)).await??;
            timeout_at(self.deadline(), stream.flush()).await??;
            let seconds = start.elapsed().as_secs_f64();
            (0..answered).for_each(|_| duration.observe(seconds));
            deadline = self.deadline();
            output.clear();
            output.shrink_to(READ_SIZE);
        }
    }

    /// Takes whole messages from `input`, and returns how many of them were queries.
    fn answer(&self, input: &mut Vec<u8>, output: &mut Vec<u8>, start: Instant) -> usize {
        let (state, now) = (self.shared.state.load(), self.shared.now(start));
        let (mut rest, mut reply, mut answered) = (&input[..], Vec::with_capacity(READ_SIZE), 0);
        while output.len() < WRITE_AT
            && let Some((message, after)) = split_message(rest)
        {
            self.shared.answer(&state, message, self.client, now, &mut reply);
            if !reply.is_empty() {
                output.extend((reply.len() as u16).to_be_bytes());
                output.extend_from_slice(&reply);
                answered += 1;
            }
            rest = after;
        }
        input.drain(..input.len() - rest.len());
        answered
    }

    fn deadline(&self) -> tokio::time::Instant {
        tokio::time::Instant::now() + self.shared.state.load().config().dns.tcp_idle_timeout
    }
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.open.lock().leave(self.turn);
        self.shared.metrics.tcp_connections.dec();
    }
}

fn split_message(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = input.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}
