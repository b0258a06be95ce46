//! The system calls that no safe library offers in the form we need.

#![allow(unsafe_code)]

mod pages;
mod tcp;
mod udp;

pub use pages::{locate_pages, map_pages, to_pages};
pub use tcp::TcpInfo;
pub use udp::{Batch, Exchange, never_fragment, report_destination};
