//! Listening sockets that outlive the program: from systemd, or from the release before an upgrade.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use parking_lot::Mutex;
use rustix::io::{FdFlags, fcntl_setfd};
use socket2::{Socket, Type};

use crate::sys;

const VARIABLE: &str = "WAYPOST_SOCKETS";

/// `None` in a process that runs several nodes.
static SOCKETS: Mutex<Option<Sockets>> = Mutex::new(None);

struct Sockets {
    inherited: Vec<Socket>,
    /// A copy of each that is in use.
    open: Vec<Socket>,
}

/// Until the process turns out to be a node.
static INHERITED: Mutex<Vec<Socket>> = Mutex::new(Vec::new());

/// The process is one node.
pub fn begin() {
    *SOCKETS.lock() =
        Some(Sockets { inherited: std::mem::take(&mut INHERITED.lock()), open: Vec::new() });
}

/// Must come before the process opens anything.
pub fn take() {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let mut numbers: Vec<_> =
        variable(VARIABLE).split(',').filter_map(|it| it.parse().ok()).collect();
    if numbers.is_empty() && variable("LISTEN_PID") == std::process::id().to_string() {
        numbers.extend((3..).take(variable("LISTEN_FDS").parse().unwrap_or(0)));
    }
    *INHERITED.lock() = sys::inherit(numbers).into_iter().map(Socket::from).collect();
}

/// An inherited socket at `address`, or else the one that `open` binds there.
pub fn socket(
    address: SocketAddr,
    kind: Type,
    open: impl FnOnce() -> std::io::Result<Socket>,
) -> std::io::Result<Socket> {
    let mut sockets = SOCKETS.lock();
    let Some(Sockets { inherited, open: kept }) = &mut *sockets else { return open() };
    let socket = inherited
        .iter()
        .position(|it| is_at(it, address, kind))
        .map_or_else(open, |at| Ok(inherited.swap_remove(at)))?;
    kept.push(socket.try_clone()?);
    Ok(socket)
}

/// How many are yet to be taken.
pub fn inherited(address: SocketAddr, kind: Type) -> usize {
    SOCKETS.lock().iter().flat_map(|it| &it.inherited).filter(|it| is_at(it, address, kind)).count()
}

fn is_at(socket: &Socket, address: SocketAddr, kind: Type) -> bool {
    socket.r#type().is_ok_and(|it| it == kind)
        && socket.local_addr().is_ok_and(|it| it.as_socket() == Some(address))
}

/// Closes those that the node has no use for, once it has started.
pub fn close_unused() {
    for socket in SOCKETS.lock().iter_mut().flat_map(|it| std::mem::take(&mut it.inherited)) {
        let address = socket.local_addr().ok().and_then(|it| it.as_socket());
        tracing::warn!(
            ?address,
            "closing a socket that was handed over, since the config has no such address and port"
        );
    }
}

/// Lets sockets close with their listeners.
pub fn end() {
    SOCKETS.lock().iter_mut().for_each(|it| it.open.clear());
}

/// Whether this process is one node, whose sockets others may go on using.
pub fn is_on() -> bool {
    SOCKETS.lock().is_some()
}

/// For a program that is to get no socket.
pub fn without(command: &mut Command) -> &mut Command {
    command.env_remove(VARIABLE)
}

/// Becomes `command`, with the sockets. Returns only if that fails.
pub fn exec(mut command: Command) -> std::io::Error {
    let sockets = SOCKETS.lock();
    let open = sockets
        .iter()
        .flat_map(|it| &it.open)
        .filter(|it| fcntl_setfd(it, FdFlags::empty()).is_ok());
    command
        .env(VARIABLE, open.map(|it| it.as_raw_fd().to_string()).collect::<Vec<_>>().join(","))
        .exec()
}
