//! DNS over UDP by AF_XDP: a thread for each queue of an interface, past the kernel's network stack.

mod filter;
mod frame;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};

use super::answer::{Client, Transport};
use super::shared::Shared;
use super::state::State;
use crate::config::Node;
use crate::sys::{self, SocketMap, Xsk};
use frame::Datagram;

const MAX_QUEUES: u32 = 256;
/// How soon an idle worker notices that the server stops.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The kernel frees a queue a moment after its last socket has closed.
const BUSY_FOR: Duration = Duration::from_secs(2);

/// The interface's packets take their usual way again when this is dropped.
pub struct Attached {
    _link: OwnedFd,
    _sockets: SocketMap,
}

/// With a socket for each queue.
pub fn attach(node: &Node, interface: &str) -> anyhow::Result<(Attached, Vec<Xsk>)> {
    let attach = || {
        let number = nix::net::if_::if_nametoindex(interface)
            .context("this machine has no such interface; `ip link` lists them")?;
        let (map, mut sockets) = (SocketMap::new(MAX_QUEUES).map_err(explain)?, Vec::new());
        for queue in 0..MAX_QUEUES {
            let socket = match bind(number, queue) {
                Err(error) if queue > 0 && error.kind() == ErrorKind::InvalidInput => break,
                socket => socket.map_err(explain)?,
            };
            map.insert(queue, socket.as_fd()).map_err(explain)?;
            sockets.push(socket);
        }
        let addresses = if node.listen.iter().any(|it| it.is_unspecified()) {
            &node.addresses
        } else {
            &node.listen
        };
        let link =
            sys::attach(&filter::assemble(addresses, node.ports.dns, map.0.as_raw_fd()), number)
                .map_err(explain)?;
        anyhow::Ok((Attached { _link: link, _sockets: map }, sockets))
    };
    attach().with_context(|| format!("cannot use `dns.xdp` on {interface}"))
}

fn bind(interface: u32, queue: u32) -> io::Result<Xsk> {
    let started = Instant::now();
    loop {
        match Xsk::bind(interface, queue) {
            Err(error)
                if error.kind() == ErrorKind::ResourceBusy && started.elapsed() < BUSY_FOR =>
            {
                std::thread::sleep(BUSY_FOR / 40)
            }
            socket => return socket,
        }
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    let advice = match error.raw_os_error().unwrap_or(0) {
        libc::EPERM | libc::EACCES => {
            "give this process CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK"
        }
        libc::EBUSY | libc::EEXIST => {
            "stop the other program that uses XDP there (`ip link` shows it)"
        }
        libc::ENOBUFS | libc::ENOMEM => {
            "give this process CAP_IPC_LOCK, or let it lock 4 MiB for each queue"
        }
        libc::EAFNOSUPPORT | libc::ENOSYS => {
            "use a kernel with AF_XDP, and no sandbox that forbids it"
        }
        _ => {
            "use Linux 5.9 or later, and an MTU at which the interface's driver takes XDP, such as 1500"
        }
    };
    anyhow!("{error}; {advice}, or remove `dns.xdp`")
}

/// Runs until the server stops.
pub fn serve(mut socket: Xsk, shared: &Shared<impl State>, stopping: &AtomicBool) {
    let (mut reply, duration) = (Vec::new(), shared.metrics.udp_duration.local());
    while !stopping.load(Ordering::SeqCst) {
        socket.wait(LOOK_EVERY);
        let start = Instant::now();
        let (state, now, mut count) = (shared.state.load(), shared.now(start), 0);
        socket.exchange(|room, length| {
            let datagram = Datagram::read(room.get(..length)?)?;
            let client = Client { address: datagram.sender, transport: Transport::Udp };
            shared.answer(&state, &room[datagram.payload.clone()], client, now, &mut reply);
            count += usize::from(!reply.is_empty());
            datagram.answer(room, Some(&reply).filter(|reply| !reply.is_empty())?)
        });
        let seconds = start.elapsed().as_secs_f64();
        (0..count).for_each(|_| duration.observe(seconds));
        duration.flush();
    }
}
