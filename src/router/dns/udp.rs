//! DNS over UDP: a thread and a socket for each worker, and two system calls for each batch.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use socket2::Type;

use super::reply::MAX_UDP_SIZE;
use super::shared::Shared;
use super::{Client, State, Transport};
use crate::config::Node;
use crate::node::handover;
use crate::node::listen;
use crate::sys::{self, Batch, Exchange};

/// Rides out a burst of some thousand queries. The kernel lowers it to `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// `workers` sockets for each of the node's addresses.
pub fn bind(node: &Node, workers: usize) -> anyhow::Result<Vec<UdpSocket>> {
    let mut sockets = Vec::new();
    for &ip in &node.listen {
        let address = SocketAddr::new(ip, node.ports.dns);
        let failure = |error| listen::failure(error, address, "ports.dns");
        let inherited = handover::inherited(address, Type::DGRAM);
        if inherited == 0 {
            // Sockets that share a port would share it with a second router too, and not say so.
            drop(bound(address, &node.listen, false).map_err(failure)?);
        }
        for nth in 0..workers.max(inherited) {
            let socket = match sockets.last().filter(|_| inherited > 0 && nth >= inherited) {
                Some(last) => UdpSocket::try_clone(last),
                None => open(address, &node.listen),
            };
            sockets.push(socket.map_err(failure)?);
        }
    }
    Ok(sockets)
}

fn open(address: SocketAddr, all: &[IpAddr]) -> io::Result<UdpSocket> {
    let socket = handover::socket(address, Type::DGRAM, || bound(address, all, true))?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    socket.set_nonblocking(false)?;
    let socket = UdpSocket::from(socket);
    sys::never_fragment(&socket)?;
    if address.ip().is_unspecified() {
        sys::report_destination(&socket)?;
    }
    Ok(socket)
}

fn bound(address: SocketAddr, all: &[IpAddr], shared: bool) -> io::Result<socket2::Socket> {
    let socket = listen::socket(address, all, Type::DGRAM)?;
    socket.set_reuse_port(shared)?;
    socket.bind(&address.into()).map(|()| socket)
}

/// Runs until the server stops.
pub fn serve(socket: &UdpSocket, shared: &Shared<impl State>, stopping: &AtomicBool) {
    // A record's names are written before it is known not to fit.
    let mut batch = Batch::new(2 * usize::from(MAX_UDP_SIZE));
    let duration = shared.metrics.udp_duration.local();
    while !stopping.load(Ordering::SeqCst) {
        if let Err(error) = batch.receive(socket) {
            if error.kind() != ErrorKind::Interrupted {
                tracing::warn!("cannot receive DNS queries: {error}");
                std::thread::sleep(PAUSE_AFTER_ERROR);
            }
            continue;
        }
        let start = Instant::now();
        let (state, now, mut count) = (shared.state.load(), shared.now(start), 0);
        for Exchange { request, sender, reply } in batch.exchanges() {
            let client = Client { address: sender, transport: Transport::Udp };
            shared.answer(&state, request, client, now, reply);
            count += usize::from(!reply.is_empty());
        }
        drop(state);
        let refused = batch.send(socket);
        if refused > 0 {
            shared.metrics.unsent.inc_by(refused as u64);
        }
        let seconds = start.elapsed().as_secs_f64();
        (0..count).for_each(|_| duration.observe(seconds));
        duration.flush();
    }
}
