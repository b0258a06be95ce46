//! Tests that drive the real binary, on loopback.

mod cache;
mod change;
mod commands;
mod content;
mod deploy;
mod dns;
mod https;
mod imports;
mod origins;
mod page;
mod peers;
mod proxy;
mod purge;
mod router;
mod simulate;
mod sites;
mod software;
mod store;
mod story;
mod support;
