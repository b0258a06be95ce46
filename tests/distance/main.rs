//! Tests that drive the real binary across delay, loss and cuts. docs/testing.md has the method.

mod change;
mod cuts;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod lab;
mod latency;
mod misses;
mod network;
mod steering;
#[path = "../waypost/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests on loopback use the rest")]
mod support;
mod wait;
