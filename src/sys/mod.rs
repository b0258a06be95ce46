//! The system calls that no safe library offers in the form we need.

#![allow(unsafe_code)]

mod tcp;
mod udp;

pub use tcp::TcpInfo;
pub use udp::{Batch, Exchange, never_fragment, report_destination};
