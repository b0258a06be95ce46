//! The four `bpf` calls that put an XDP program on an interface.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Instruction {
    pub operation: u8,
    /// The destination's number, and above it the source's.
    pub registers: u8,
    pub offset: i16,
    pub value: i32,
}

/// From an interface's queues to the sockets that take their packets.
pub struct SocketMap(pub OwnedFd);

#[repr(C)]
struct Update {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

#[repr(C)]
struct Load {
    kind: u32,
    count: u32,
    instructions: u64,
    licence: u64,
}

impl SocketMap {
    pub fn new(queues: u32) -> io::Result<Self> {
        // SAFETY: these attributes, the kind and the sizes of key, value and map, hold no address.
        unsafe { create(MAP_CREATE, &[MAP_TYPE_XSKMAP, 4, 4, queues]) }.map(Self)
    }

    pub fn insert(&self, queue: u32, socket: BorrowedFd) -> io::Result<()> {
        let socket = socket.as_raw_fd();
        let update = Update {
            map: self.0.as_raw_fd() as u32,
            padding: 0,
            key: address(&queue),
            value: address(&socket),
            flags: 0,
        };
        // SAFETY: both addresses are of live values with the four bytes that the map was made for.
        unsafe { call(MAP_UPDATE_ELEM, &update) }.map(drop)
    }
}

/// The program runs until the result is closed, which the death of the process does too.
pub fn attach(program: &[Instruction], interface: u32) -> io::Result<OwnedFd> {
    // No helper that it calls asks for a particular licence.
    let load = Load {
        kind: PROG_TYPE_XDP,
        count: program.len() as u32,
        instructions: address(program),
        licence: address(c"MIT"),
    };
    // SAFETY: the addresses are of `count` live instructions, and of a text that ends in NUL.
    let program = unsafe { create(PROG_LOAD, &load) }?;
    // SAFETY: these attributes hold no address.
    unsafe { create(LINK_CREATE, &[program.as_raw_fd() as u32, interface, ATTACH_XDP, 0]) }
}

fn address<T: ?Sized>(value: &T) -> u64 {
    std::ptr::from_ref(value).expose_provenance() as u64
}

/// # Safety
/// As for [`call`], and `command` must be one that returns a new descriptor.
unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: by the caller's word. Nothing else owns a new descriptor.
    unsafe { call(command, attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}

/// # Safety
/// `attributes` must start as the kernel's do for `command`, with any address in them valid. The kernel
/// takes what is left out as zeros.
unsafe fn call<T>(command: i32, attributes: &T) -> io::Result<i32> {
    // SAFETY: by the caller's word, and the size is that of `attributes`.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}
