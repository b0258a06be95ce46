//! DNS over QUIC (RFC 9250).
//!
//! hickory-server 0.26 finishes one handshake before it accepts the next, so a silent client stalls all
//! others for seconds, and it gives no way to cap connections.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    Connection, Endpoint, EndpointConfig, Incoming, RecvStream, SendStream, TokioRuntime,
    TransportConfig,
};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::State;
use super::open::Open;
use super::shared::Shared;
use crate::config::Node;
use crate::node::listen;

const MAX_STREAMS: u32 = 64;
const MAX_QUERY_BYTES: usize = 4096;
/// Past this many handshakes, a client must first prove its address.
const UNPROVEN_HANDSHAKES: usize = 64;
const PROTOCOL_ERROR: u32 = 2;

pub fn serve<S: State>(
    node: &Node,
    tls: rustls::ServerConfig,
    shared: &Arc<Shared<S>>,
) -> anyhow::Result<()> {
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0u32.into());
    transport
        .receive_window((64u32 << 10).into())
        .send_window(256 << 10)
        .datagram_receive_buffer_size(None);
    let mut settings = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    settings.transport_config(transport.into());
    let open = Arc::new(Mutex::new(Open::default()));
    for socket in listen::udp(&node.listen, node.ports.dot, "ports.dot")? {
        let endpoint = Endpoint::new(
            EndpointConfig::default(),
            Some(settings.clone()),
            socket.into_std()?,
            Arc::new(TokioRuntime),
        )?;
        tokio::spawn(shared.stop.clone().run_until_cancelled_owned(accept(
            endpoint,
            shared.clone(),
            open.clone(),
        )));
    }
    Ok(())
}

async fn accept<S: State>(endpoint: Endpoint, shared: Arc<Shared<S>>, open: Arc<Mutex<Open>>) {
    let (unproven, proven) = (
        Arc::new(Semaphore::new(UNPROVEN_HANDSHAKES)),
        Arc::new(Semaphore::new(16 * UNPROVEN_HANDSHAKES)),
    );
    while let Some(incoming) = endpoint.accept().await {
        let is_proven = incoming.remote_address_validated();
        match if is_proven { &proven } else { &unproven }.clone().try_acquire_owned() {
            Ok(credit) => {
                drop(tokio::spawn(converse(incoming, credit, shared.clone(), open.clone())))
            }
            Err(_) if is_proven => incoming.refuse(),
            Err(_) => drop(incoming.retry()),
        }
    }
}

async fn converse<S: State>(
    incoming: Incoming,
    credit: tokio::sync::OwnedSemaphorePermit,
    shared: Arc<Shared<S>>,
    open: Arc<Mutex<Open>>,
) {
    let settings = shared.state.load().config().dns.clone();
    let Ok(Ok(connection)) = timeout(settings.tcp_idle_timeout, incoming).await else { return };
    drop(credit);
    let (close, mut streams) = (shared.stop.child_token(), FuturesUnordered::new());
    let (mut turn, evicted) = open.lock().admit(close.clone(), settings.tcp_connections);
    shared.metrics.tcp_evictions.inc_by(evicted);
    shared.metrics.tcp_connections.inc();
    let (client, mut idle) = (
        connection.remote_address().ip().to_canonical(),
        std::pin::pin!(tokio::time::sleep(settings.tcp_idle_timeout)),
    );
    loop {
        tokio::select! {
            stream = connection.accept_bi() => {
                let Ok((send, receive)) = stream else { break };
                streams.push(answer(&shared, &connection, client, send, receive));
            }
            Some(answered) = streams.next() => if answered.is_some() {
                turn = open.lock().renew(turn);
                idle.as_mut().reset(tokio::time::Instant::now() + settings.tcp_idle_timeout);
            },
            () = &mut idle => break,
            () = close.cancelled() => break,
        }
    }
    connection.close(0u32.into(), b"");
    open.lock().leave(turn);
    shared.metrics.tcp_connections.dec();
}

async fn answer(
    shared: &Shared<impl State>,
    connection: &Connection,
    client: std::net::IpAddr,
    mut send: SendStream,
    mut receive: RecvStream,
) -> Option<()> {
    let bytes = receive.read_to_end(2 + MAX_QUERY_BYTES).await.ok()?;
    // A query has its length before it, and the ID 0.
    let query = bytes.split_first_chunk().filter(|(length, query)| {
        usize::from(u16::from_be_bytes(**length)) == query.len() && query.starts_with(&[0, 0])
    });
    let reply = query
        .map(|(_, query)| shared.answer_one(query, client, &shared.metrics.quic_duration))
        .unwrap_or_default();
    if reply.is_empty() {
        connection.close(PROTOCOL_ERROR.into(), b"");
        return None;
    }
    send.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat()).await.ok()?;
    send.finish().ok()
}
