//! What the kernel knows of a TCP connection.

use std::mem::{size_of, zeroed};
use std::os::fd::RawFd;
use std::time::Duration;

/// `TCP_CLOSE`, which libc does not name.
const CLOSED: u8 = 7;

pub struct TcpInfo {
    /// How much the other end has taken.
    pub bytes_acked: u64,
    /// The other end has reset it.
    pub is_closed: bool,
    /// `None` until a packet has been acknowledged.
    pub least_round_trip: Option<Duration>,
}

impl TcpInfo {
    /// `None` if `socket` is not an open TCP socket.
    pub fn of(socket: RawFd) -> Option<Self> {
        // SAFETY: the structure holds only numbers, for which zero is valid.
        let mut info: libc::tcp_info = unsafe { zeroed() };
        let (pointer, mut length) = ((&raw mut info).cast(), size_of::<libc::tcp_info>() as _);
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `info`.
        let result = unsafe {
            libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, pointer, &mut length)
        };
        (result == 0).then_some(Self {
            bytes_acked: info.tcpi_bytes_acked,
            is_closed: info.tcpi_state == CLOSED,
            least_round_trip: (info.tcpi_min_rtt != u32::MAX)
                .then(|| Duration::from_micros(info.tcpi_min_rtt.into())),
        })
    }
}
