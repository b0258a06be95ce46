//! Tests that drive the real binary, on loopback.

mod cache;
mod dns;
mod peers;
mod purge;
mod simulate;
mod store;
mod support;
