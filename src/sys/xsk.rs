//! An AF_XDP socket that answers each frame in the place where it arrived.
//!
//! A frame goes round: fill ring, receive ring, this process, transmit ring, completion ring. Every ring
//! has room for all the frames, so none is ever full.

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use libc::{SOL_XDP, c_int, xdp_desc, xdp_ring_offset};
use socket2::{Domain, Socket, Type};

const FRAMES: u32 = 2048;
const FRAME_BYTES: u64 = 2048;
const BATCH: usize = 64;

pub struct Xsk {
    // First, so that the kernel lets go of the memory before it is unmapped.
    socket: OwnedFd,
    fill: Ring<u64>,
    receive: Ring<xdp_desc>,
    transmit: Ring<xdp_desc>,
    completion: Ring<u64>,
    frames: Mapping,
}

// SAFETY: it owns its mappings, and changes them only through `&mut self`.
unsafe impl Send for Xsk {}

struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

/// Shared with the kernel. One side produces, and the other consumes.
struct Ring<T> {
    mapping: Mapping,
    layout: xdp_ring_offset,
    item: std::marker::PhantomData<T>,
}

impl Xsk {
    /// Fails with `InvalidInput` if the interface has no such queue.
    pub fn bind(interface: u32, queue: u32) -> io::Result<Self> {
        let socket = OwnedFd::from(Socket::new(
            Domain::from(libc::AF_XDP),
            Type::from(libc::SOCK_RAW),
            None,
        )?);
        let frames = Mapping::new(
            FRAMES as usize * FRAME_BYTES as usize,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            -1,
            0,
        )?;
        // SAFETY: these C structures hold only numbers, for which zero is valid.
        let (mut memory, mut offsets): (libc::xdp_umem_reg, libc::xdp_mmap_offsets) =
            unsafe { (zeroed(), zeroed()) };
        (memory.addr, memory.len, memory.chunk_size) = (
            frames.start.as_ptr().expose_provenance() as u64,
            frames.length as u64,
            FRAME_BYTES as u32,
        );
        let descriptor = socket.as_raw_fd();
        set_option(descriptor, libc::XDP_UMEM_REG, &memory)?;
        for ring in [
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
        ] {
            set_option(descriptor, ring, &FRAMES)?;
        }
        let mut length = size_of_val(&offsets) as _;
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `offsets`.
        checked(unsafe {
            libc::getsockopt(
                descriptor,
                SOL_XDP,
                libc::XDP_MMAP_OFFSETS,
                (&raw mut offsets).cast(),
                &mut length,
            )
        })?;
        let mut xsk = Self {
            fill: Ring::map(descriptor, libc::XDP_UMEM_PGOFF_FILL_RING as _, offsets.fr)?,
            completion: Ring::map(
                descriptor,
                libc::XDP_UMEM_PGOFF_COMPLETION_RING as _,
                offsets.cr,
            )?,
            receive: Ring::map(descriptor, libc::XDP_PGOFF_RX_RING, offsets.rx)?,
            transmit: Ring::map(descriptor, libc::XDP_PGOFF_TX_RING, offsets.tx)?,
            socket,
            frames,
        };
        (0..FRAMES).for_each(|frame| xsk.fill.push(u64::from(frame) * FRAME_BYTES));
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as _,
            sxdp_flags: libc::XDP_USE_NEED_WAKEUP,
            sxdp_ifindex: interface,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        // SAFETY: the pointer is to a live address of the length that is given.
        checked(unsafe {
            libc::bind(descriptor, (&raw const address).cast(), size_of_val(&address) as _)
        })?;
        Ok(xsk)
    }

    /// Returns when a frame has come, or after `longest`.
    pub fn wait(&mut self, longest: Duration) {
        if self.receive.len() == 0 {
            // What could not be sent last time must not wait for the next query.
            let longest = if self.transmit.len() > 0 { 1 } else { longest.as_millis() as c_int };
            let mut wanted =
                libc::pollfd { fd: self.socket.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the pointer is to one live `pollfd`.
            unsafe { libc::poll(&mut wanted, 1, longest) };
        }
    }

    /// Shows `answer` each of a batch of frames, as its room and its length. `answer` returns the length
    /// of the reply that it has put there.
    pub fn exchange(&mut self, mut answer: impl FnMut(&mut [u8], usize) -> Option<usize>) {
        for _ in 0..BATCH {
            let Some(mut frame) = self.receive.pop() else { break };
            let (start, end) = (
                frame.addr as usize,
                (frame.addr / FRAME_BYTES + 1) as usize * FRAME_BYTES as usize,
            );
            assert!(end <= self.frames.length, "the kernel gives back only this socket's frames");
            // SAFETY: the range lies in the mapping, and the kernel leaves it alone until it is on a ring again.
            let room = unsafe {
                std::slice::from_raw_parts_mut(self.frames.start.as_ptr().add(start), end - start)
            };
            match answer(room, frame.len as usize) {
                Some(length) => {
                    (frame.len, frame.options) = (length as u32, 0);
                    self.transmit.push(frame);
                }
                None => self.fill.push(frame.addr),
            }
        }
        // Without zero copy, one call sends 32 frames.
        for _ in 0..BATCH / 16 {
            if self.transmit.len() == 0
                || self.transmit.word(self.transmit.layout.flags).load(Relaxed)
                    & libc::XDP_RING_NEED_WAKEUP
                    == 0
            {
                break;
            }
            let _ = rustix::net::send(&self.socket, &[], rustix::net::SendFlags::DONTWAIT);
        }
        while let Some(frame) = self.completion.pop() {
            self.fill.push(frame);
        }
    }
}

impl AsFd for Xsk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl<T: Copy> Ring<T> {
    fn map(socket: c_int, offset: libc::off_t, layout: xdp_ring_offset) -> io::Result<Self> {
        let mapping = Mapping::new(
            layout.desc as usize + FRAMES as usize * size_of::<T>(),
            libc::MAP_SHARED | libc::MAP_POPULATE,
            socket,
            offset,
        )?;
        Ok(Self { mapping, layout, item: std::marker::PhantomData })
    }

    fn len(&self) -> u32 {
        self.word(self.layout.producer)
            .load(Acquire)
            .wrapping_sub(self.word(self.layout.consumer).load(Acquire))
    }

    fn push(&mut self, item: T) {
        let produced = self.word(self.layout.producer);
        let next = produced.load(Relaxed);
        // SAFETY: the kernel reads this place only after the store below.
        unsafe { self.place(next).write(item) };
        produced.store(next.wrapping_add(1), Release);
    }

    fn pop(&mut self) -> Option<T> {
        let consumed = self.word(self.layout.consumer);
        let next = (self.len() > 0).then(|| consumed.load(Relaxed))?;
        // SAFETY: the kernel has written this place, and leaves it alone until the store below.
        let item = unsafe { self.place(next).read() };
        consumed.store(next.wrapping_add(1), Release);
        Some(item)
    }

    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel has named this offset in the mapping, for a word that both sides use atomically.
        unsafe { self.mapping.start.add(offset as usize).cast().as_ref() }
    }

    fn place(&self, count: u32) -> NonNull<T> {
        // SAFETY: the mapping has `FRAMES` items from this offset on.
        unsafe {
            self.mapping
                .start
                .add(self.layout.desc as usize)
                .cast::<T>()
                .add((count % FRAMES) as usize)
        }
    }
}

impl Mapping {
    fn new(length: usize, flags: c_int, file: c_int, offset: libc::off_t) -> io::Result<Self> {
        // SAFETY: the kernel chooses the address, so no other mapping is touched.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                length,
                libc::PROT_READ | libc::PROT_WRITE,
                flags,
                file,
                offset,
            )
        };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        start.map(|start| Self { start, length }).ok_or_else(io::Error::last_os_error)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is this value's own mapping, and no reference into it outlives the value.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.length) };
    }
}

fn set_option<T>(socket: c_int, name: c_int, value: &T) -> io::Result<()> {
    // SAFETY: the pointer is to a live value, and the length is its size.
    checked(unsafe {
        libc::setsockopt(
            socket,
            SOL_XDP,
            name,
            std::ptr::from_ref(value).cast(),
            size_of::<T>() as _,
        )
    })
}

fn checked(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
