//! Datagrams in batches.
//!
//! `nix` gives one control message to a whole `sendmmsg`, and each reply needs its own source.

use std::io;
use std::mem::{offset_of, size_of, zeroed};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::{c_int, cmsghdr, iovec, mmsghdr, sockaddr_in6};

const BATCH: usize = 64;
const MIN_BATCH: usize = 8;
/// The rest of a longer datagram is cut off.
const MAX_DATAGRAM: usize = 4096;

/// Buffers for receiving many datagrams with one system call, and answering them with another.
pub struct Batch {
    slots: Box<[Slot]>,
    /// Point into `slots`, and are aimed anew before each call.
    headers: Box<[mmsghdr]>,
    received: usize,
}

struct Slot {
    request: Box<[u8]>,
    length: usize,
    reply: Vec<u8>,
    /// Holds a `sockaddr_in` on an IPv4 socket.
    peer: sockaddr_in6,
    peer_length: libc::socklen_t,
    control: Control,
    control_length: usize,
    vector: iovec,
}

/// The one control message that [`report_destination`] asks for.
#[repr(C)]
struct Control {
    header: cmsghdr,
    info: PacketInfo,
}

#[repr(C)]
union PacketInfo {
    v4: libc::in_pktinfo,
    v6: libc::in6_pktinfo,
}

// SAFETY: `CMSG_LEN` is arithmetic. The kernel puts a message's data where `info` is.
const _: () = assert!(offset_of!(Control, info) == unsafe { libc::CMSG_LEN(0) } as usize);

/// A datagram, and the empty buffer for its reply. One left empty is not sent.
pub struct Exchange<'b> {
    pub request: &'b [u8],
    /// An IPv4 sender is given as IPv4 on any socket.
    pub sender: IpAddr,
    pub reply: &'b mut Vec<u8>,
}

impl Batch {
    pub fn new(reply_capacity: usize) -> Self {
        // SAFETY: these C structures hold only numbers and pointers, for which zero is valid.
        let (peer, vector, header) = unsafe { (zeroed(), zeroed(), zeroed()) };
        let slot = |_| Slot {
            request: vec![0; MAX_DATAGRAM].into(),
            length: 0,
            reply: Vec::with_capacity(reply_capacity),
            peer,
            peer_length: 0,
            // SAFETY: as above.
            control: unsafe { zeroed() },
            control_length: 0,
            vector,
        };
        Self { slots: (0..BATCH).map(slot).collect(), headers: [header; BATCH].into(), received: 0 }
    }

    /// Waits for one datagram, and takes with it those that are already there.
    pub fn receive(&mut self, socket: &UdpSocket) -> io::Result<()> {
        // Preparing every slot for the one query of a quiet moment would cost more than answering it.
        let offered = (2 * std::mem::take(&mut self.received)).clamp(MIN_BATCH, BATCH);
        for (slot, header) in self.slots.iter_mut().zip(&mut self.headers[..offered]) {
            slot.vector =
                iovec { iov_base: slot.request.as_mut_ptr().cast(), iov_len: MAX_DATAGRAM };
            slot.peer_length = size_of::<sockaddr_in6>() as _;
            slot.control_length = size_of::<Control>();
            slot.aim(header);
        }
        let (headers, flags) = (self.headers.as_mut_ptr(), libc::MSG_WAITFORONE as _);
        // SAFETY: each header offered points to live buffers of the lengths that it gives.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, offered as _, flags, std::ptr::null_mut())
        };
        self.received = checked(count)?;
        for (slot, header) in self.slots.iter_mut().zip(&self.headers[..self.received]) {
            slot.length = header.msg_len as usize;
            slot.peer_length = header.msg_hdr.msg_namelen;
            slot.control_length = header.msg_hdr.msg_controllen as _;
            slot.reply.clear();
        }
        Ok(())
    }

    pub fn exchanges(&mut self) -> impl Iterator<Item = Exchange<'_>> {
        self.slots[..self.received].iter_mut().map(|slot| Exchange {
            sender: slot.sender(),
            request: &slot.request[..slot.length],
            reply: &mut slot.reply,
        })
    }

    /// Sends each reply from the address that was asked. Returns how many the kernel refused.
    pub fn send(&mut self, socket: &UdpSocket) -> usize {
        let answered = self.slots[..self.received].iter_mut().filter(|slot| !slot.reply.is_empty());
        let mut count = 0;
        for (slot, header) in answered.zip(&mut self.headers) {
            slot.vector =
                iovec { iov_base: slot.reply.as_mut_ptr().cast(), iov_len: slot.reply.len() };
            slot.control.leave_the_route_open();
            slot.aim(header);
            count += 1;
        }
        let (mut rest, mut refused) = (&mut self.headers[..count], 0);
        while !rest.is_empty() {
            // SAFETY: each header in `rest` points to live buffers of the lengths that it gives.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            let done = match checked(sent) {
                Ok(sent) => sent,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                // The error is the first reply's alone, such as one to port 0.
                Err(_) => {
                    refused += 1;
                    1
                }
            };
            rest = &mut rest[done..];
        }
        refused
    }
}

impl Slot {
    fn aim(&mut self, header: &mut mmsghdr) {
        let header = &mut header.msg_hdr;
        header.msg_name = (&raw mut self.peer).cast();
        header.msg_namelen = self.peer_length;
        header.msg_iov = &raw mut self.vector;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = self.control_length as _;
    }

    fn sender(&self) -> IpAddr {
        match c_int::from(self.peer.sin6_family) {
            // A `sockaddr_in` has its address where a `sockaddr_in6` has its flow label.
            libc::AF_INET => Ipv4Addr::from(self.peer.sin6_flowinfo.to_ne_bytes()).into(),
            _ => Ipv6Addr::from(self.peer.sin6_addr.s6_addr).to_canonical(),
        }
    }
}

impl Control {
    /// Keeps the address but forgets the interface, since the way back may be another.
    /// A link-local peer still has its interface in its address.
    fn leave_the_route_open(&mut self) {
        match self.header.cmsg_level {
            libc::IPPROTO_IP => self.info.v4.ipi_ifindex = 0,
            _ => self.info.v6.ipi6_ifindex = 0,
        }
    }
}

/// Has a socket on `0.0.0.0` or `::` learn which address each datagram was sent to.
pub fn report_destination(socket: &UdpSocket) -> io::Result<()> {
    match socket.local_addr()?.ip() {
        IpAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1),
        IpAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1),
    }
}

/// Never fragments, whatever ICMP claims of the path: forged fragments poison caches (RFC 9715).
pub fn never_fragment(socket: &UdpSocket) -> io::Result<()> {
    if socket.local_addr()?.is_ipv6() {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
    }
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)
}

fn set_option(socket: &UdpSocket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of::<c_int>() as _);
    // SAFETY: the pointer is to a live `c_int`, and the length is its size.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) }).map(drop)
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
