//! Opens sockets, and says what to do when that fails.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use anyhow::{anyhow, bail};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};

use super::handover;
use crate::config::directory::Dht;
use crate::config::dns::Encryption;
use crate::config::{Config, Node};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// One listener per address. `key` is the config key that sets the port.
pub fn tcp(addresses: &[IpAddr], port: u16, key: &str) -> anyhow::Result<Vec<TcpListener>> {
    let open = |address: SocketAddr| {
        let socket = handover::socket(address, Type::STREAM, || {
            let socket = socket(address, addresses, Type::STREAM)?;
            socket.set_reuse_address(true)?;
            socket.bind(&address.into()).map(|()| socket)
        })?;
        // Accepted connections inherit it, which saves a system call on each.
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    let addresses = addresses.iter().map(|&ip| SocketAddr::new(ip, port));
    addresses.map(|address| open(address).map_err(|error| failure(error, address, key))).collect()
}

/// One socket per address.
pub fn udp(addresses: &[IpAddr], port: u16, key: &str) -> anyhow::Result<Vec<UdpSocket>> {
    let open = |address: SocketAddr| {
        let socket = handover::socket(address, Type::DGRAM, || {
            let socket = socket(address, addresses, Type::DGRAM)?;
            socket.bind(&address.into()).map(|()| socket)
        })?;
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(4 << 20)?;
        UdpSocket::from_std(socket.into())
    };
    let addresses = addresses.iter().map(|&ip| SocketAddr::new(ip, port));
    addresses.map(|address| open(address).map_err(|error| failure(error, address, key))).collect()
}

/// Refuses a node that gives two of its listeners one port. Binding would blame another program.
pub fn refuse_clashes(config: &Config, node: &Node) -> anyhow::Result<()> {
    let Node { name, listen, admin, ports, .. } = node;
    let is_router = config.router_named(name).is_some();
    let meets_admin =
        |ip: &IpAddr| *ip == admin.ip() || ip.is_unspecified() || admin.ip().is_unspecified();
    let listeners = [
        is_router.then_some(("ports.dns", ports.dns)),
        (is_router && config.dns.encrypted.contains(&Encryption::Tls))
            .then_some(("ports.dot", ports.dot)),
        Some(("ports.http", ports.http)),
        config.tls.is_some().then_some(("ports.https", ports.https)),
        Some(("ports.peer", ports.peer)),
        (!is_router && config.directory.dht == Some(Dht::Kademlia))
            .then_some(("ports.dht", ports.dht)),
        (!is_router && config.forward_proxy.is_some()).then_some(("ports.proxy", ports.proxy)),
        listen.iter().any(meets_admin).then_some(("admin", admin.port())),
    ];
    let mut taken = HashMap::new();
    for (key, port) in listeners.into_iter().flatten() {
        if let Some(other) = taken.insert(port, key) {
            let file = config.path.display();
            bail!("{file}: `{other}` and `{key}` of {name} are both port {port}; change one");
        }
    }
    Ok(())
}

/// An unbound socket for `address`, one of a node's `all`. Alone, `::` takes IPv4 clients too.
pub fn socket(address: SocketAddr, all: &[IpAddr], kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(all.iter().any(IpAddr::is_ipv4))?;
    }
    Ok(socket)
}

/// Why `address` could not be bound. `key` is the config key that sets its port.
pub fn failure(error: io::Error, address: SocketAddr, key: &str) -> anyhow::Error {
    anyhow!(Failure { kind: error.kind(), address, key: key.into(), cause: error.to_string() })
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}\n{}, or change `{key}` in the config", self.advice())]
pub struct Failure {
    pub address: SocketAddr,
    pub cause: String,
    pub key: String,
    kind: ErrorKind,
}

impl Failure {
    /// What to do, short of choosing another port.
    pub fn advice(&self) -> String {
        match self.kind {
            ErrorKind::AddrInUse => {
                format!("Stop the program that has it (`ss -lptun sport = :{}` names it)", self.address.port())
            }
            ErrorKind::PermissionDenied => "Ports below 1024 need CAP_NET_BIND_SERVICE: use the systemd unit, \
                run `sudo setcap cap_net_bind_service=+ep $(which waypost)`"
                .into(),
            _ => "If this machine does not have that address, as behind NAT, set `listen` for the node".into(),
        }
    }
}
