//! Builds the libp2p swarm: TCP, the fleet's pre-shared key, Noise, Yamux and Kademlia.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, Ready, ok};
use futures_util::stream::{BoxStream, select_all, unfold};
use futures_util::{FutureExt, StreamExt};
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::pnet::{PnetConfig, PreSharedKey};
use libp2p::swarm::NetworkBehaviour;
use libp2p::tcp::tokio::TcpStream;
use libp2p::{Multiaddr, StreamProtocol, Swarm, Transport, kad, noise, swarm, yamux};
use tokio::net::TcpListener;

use super::outbox::REPLICAS;
use super::wire::{MAX_PACKET_BYTES, Store};

const PROTOCOL: StreamProtocol = StreamProtocol::new("/waypost/kad/1");
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);
const ANSWER_WITHIN: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: u32 = 1024;
const MAX_CONNECTIONS_PER_EDGE: u32 = 8;
/// Half of a region falls into one bucket, so a thousand edges all know each other.
const BUCKET_SIZE: NonZeroUsize = NonZeroUsize::new(600).unwrap();

#[derive(NetworkBehaviour)]
pub struct Network {
    limits: connection_limits::Behaviour,
    pub kad: kad::Behaviour<Store>,
}

pub fn swarm(
    keypair: &Keypair,
    network_key: [u8; 32],
    listeners: Vec<TcpListener>,
    store: Store,
) -> anyhow::Result<Swarm<Network>> {
    let private = PnetConfig::new(PreSharedKey::new(network_key));
    let transport = Tcp::new(listeners)
        .and_then(move |socket, _| private.handshake(socket))
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(keypair)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_WITHIN)
        .boxed();

    let mut config = kad::Config::new(PROTOCOL);
    config
        .set_replication_factor(const { NonZeroUsize::new(REPLICAS).unwrap() })
        .set_kbucket_size(BUCKET_SIZE)
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_periodic_bootstrap_interval(None)
        .set_query_timeout(ANSWER_WITHIN)
        .set_substreams_timeout(ANSWER_WITHIN)
        .set_max_packet_size(MAX_PACKET_BYTES)
        .set_caching(kad::Caching::Disabled)
        // The store expires records itself, and nothing is sent twice.
        .set_record_ttl(None)
        .set_replication_interval(None)
        .set_publication_interval(None)
        .set_provider_publication_interval(None);
    let own = keypair.public().to_peer_id();
    let mut kad = kad::Behaviour::with_config(own, store, config);
    kad.set_mode(Some(kad::Mode::Server));

    let limits = ConnectionLimits::default()
        .with_max_pending_incoming(Some(MAX_HANDSHAKES))
        .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_EDGE));
    let network = Network { limits: connection_limits::Behaviour::new(limits), kad };
    // A lookup's deadline leaves no time for a handshake, and little for agreeing on a protocol.
    let config = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(Duration::from_secs(365 * 86_400))
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    Ok(Swarm::new(transport, network, own, config))
}

pub fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

/// TCP on listeners that are already open. libp2p's own sets `SO_REUSEPORT`, with which two edges
/// given the same port would silently share it, and dials from that port, so that two edges which
/// dial each other at once both fail.
struct Tcp(BoxStream<'static, TransportEvent<Ready<io::Result<TcpStream>>, io::Error>>);

impl Tcp {
    fn new(listeners: Vec<TcpListener>) -> Self {
        let accept = |(listener, listener_id): (TcpListener, _)| async move {
            loop {
                let accepted = listener.accept().await.and_then(|(stream, remote)| {
                    Ok(TransportEvent::Incoming {
                        listener_id,
                        local_addr: multiaddr(stream.local_addr()?),
                        send_back_addr: multiaddr(remote),
                        upgrade: ok(TcpStream(stream)),
                    })
                });
                match accepted {
                    Ok(event) => return Some((event, (listener, listener_id))),
                    // Most likely no descriptor is free, and trying again at once would spin.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        };
        let incoming = |listener| unfold((listener, ListenerId::next()), accept).boxed();
        Self(select_all(listeners.into_iter().map(incoming)).boxed())
    }
}

impl Transport for Tcp {
    type Output = TcpStream;
    type Error = io::Error;
    type ListenerUpgrade = Ready<io::Result<TcpStream>>;
    type Dial = BoxFuture<'static, io::Result<TcpStream>>;

    fn listen_on(&mut self, _: ListenerId, at: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(at))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(
        &mut self,
        to: Multiaddr,
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let address: SocketAddr = match (to.iter().next(), to.iter().nth(1)) {
            (Some(Protocol::Ip4(ip)), Some(Protocol::Tcp(port))) => (ip, port).into(),
            (Some(Protocol::Ip6(ip)), Some(Protocol::Tcp(port))) => (ip, port).into(),
            _ => return Err(TransportError::MultiaddrNotSupported(to)),
        };
        let connect = async move {
            let stream = tokio::net::TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Ok(TcpStream(stream))
        };
        Ok(connect.boxed())
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        match self.0.poll_next_unpin(cx) {
            Poll::Ready(Some(event)) => Poll::Ready(event),
            _ => Poll::Pending,
        }
    }
}
