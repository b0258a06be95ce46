//! The system calls that no safe library offers in the form we need.

#![allow(unsafe_code)]

mod bpf;
mod file;
mod heap;
mod inherit;
mod pages;
mod tcp;
mod udp;
mod xsk;

pub use bpf::{Instruction, SocketMap, attach};
pub use file::{Uncached, read_rest};
pub use heap::release_free_memory;
pub use inherit::inherit;
pub use pages::{locate_pages, map_pages, to_pages};
pub use tcp::TcpInfo;
pub use udp::{Batch, Exchange, never_fragment, report_destination};
pub use xsk::Xsk;
