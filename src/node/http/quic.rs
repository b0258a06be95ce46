//! Accepts QUIC connections, and tells clients that they may make them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::ALT_SVC;
use http::{HeaderValue, Request, Response};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, TokioRuntime, TransportConfig};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use socket2::Type;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::body::RequestBody;
use super::connection::{Connection, Shared};
use super::handler::{Handler, Interims, MAX_STREAMS, Peer, UPLOAD_WINDOW};
use crate::config::Limits;
use crate::node::listen;

/// With this many handshakes under way, a client must first prove its address, which costs it a round
/// trip. A forged address thus holds no more of the cap than this.
const UNPROVEN_HANDSHAKES: usize = 256;
/// The kernel lowers this to `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;

/// One for each address. With the same `key` after a restart, it can tell a client at once that its
/// connection is gone.
pub fn endpoints(
    addresses: &[IpAddr],
    port: u16,
    tls: &rustls::ServerConfig,
    limits: Limits,
    key: [u8; 32],
) -> anyhow::Result<Vec<Endpoint>> {
    let mut tls = tls.clone();
    tls.alpn_protocols = vec![b"h3".to_vec()];
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        // Three are needed, and clients open some more to keep servers tolerant.
        .max_concurrent_uni_streams(16u32.into())
        .stream_receive_window(UPLOAD_WINDOW.into())
        .receive_window(UPLOAD_WINDOW.into())
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(Some(limits.idle_timeout.try_into()?));
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    server.transport_config(transport.into());

    let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
    let seed = hmac::sign(&key, b"connection ids")
        .as_ref()
        .first_chunk()
        .map_or(0, |it| u64::from_be_bytes(*it));
    let mut settings = EndpointConfig::new(Arc::new(key));
    settings.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(seed)));
    let open = |address: SocketAddr| {
        let socket = listen::socket(address, addresses, Type::DGRAM)?;
        socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
        socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
        socket.bind(&address.into())?;
        Endpoint::new(settings.clone(), Some(server.clone()), socket.into(), Arc::new(TokioRuntime))
    };
    let addresses = addresses.iter().map(|&ip| SocketAddr::new(ip, port));
    addresses
        .map(|address| {
            open(address).map_err(|error| listen::failure(error, address, "ports.https"))
        })
        .collect()
}

pub async fn accept(server: Arc<Shared>, endpoint: Endpoint, handler: impl Handler) {
    let unproven = Arc::new(Semaphore::new(UNPROVEN_HANDSHAKES.min(server.limits.connections / 4)));
    while let Some(Some(incoming)) = server.stopping.run_until_cancelled(endpoint.accept()).await {
        if server.is_full() {
            server.counts.refused.inc();
            incoming.refuse();
            continue;
        }
        let credit = unproven.clone().try_acquire_owned();
        if credit.is_err() && !incoming.remote_address_validated() {
            let _ = incoming.retry();
            continue;
        }
        // A client may move to another address later, and stays who it proved to be.
        let peer = Peer { address: incoming.remote_address().ip().to_canonical(), tls: true };
        let (connection, handler, within) =
            (Connection::new(&server, peer, -1), handler.clone(), server.limits.head_timeout);
        server.tasks.spawn(async move {
            let Ok(Ok(quic)) = timeout(within, incoming).await else { return };
            drop(credit);
            handler.connected(peer, || Some(quic.rtt()));
            connection.http3(quic, handler).await;
        });
    }
    endpoint.set_server_config(None);
}

/// A handler whose responses offer HTTP/3, if there is a port for it.
#[derive(Clone)]
pub struct Advertising<H> {
    handler: H,
    offer: Option<HeaderValue>,
}

impl<H> Advertising<H> {
    pub fn new(handler: H, port: Option<u16>) -> Self {
        Self {
            handler,
            offer: port.and_then(|port| format!("h3=\":{port}\"; ma=86400").try_into().ok()),
        }
    }
}

impl<H: Handler> Handler for Advertising<H> {
    type Body = H::Body;
    const ANSWERS_AT_ONCE: bool = H::ANSWERS_AT_ONCE;

    fn connected(&self, peer: Peer, round_trip: impl FnOnce() -> Option<Duration>) {
        self.handler.connected(peer, round_trip);
    }

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<H::Body>> + Unpin + use<H> {
        let offer = self.offer.as_ref().filter(|_| peer.tls).cloned();
        self.handler.handle(request, peer, interims).map(|mut response| {
            if let Some(offer) = offer {
                response.headers_mut().entry(ALT_SVC).or_insert(offer);
            }
            response
        })
    }
}
