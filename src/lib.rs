//! Waypost is a self-hosted CDN in one binary and one config file.
//!
//! The library exports only [`placement`], so that other programs can work out which edge a
//! Waypost fleet gives a key to. Everything else is reached through the `waypost` command.

pub mod placement;

#[doc(hidden)]
pub use cli::main;

mod caching;
mod cli;
mod config;
mod content;
mod edge;
mod fleet;
mod geo;
mod keepalive;
mod matching;
mod mesh;
mod node;
mod pattern;
mod recent;
mod router;
mod routing;
mod simulate;
mod sys;
mod text;
mod zone;

/// For the benchmarks. Nothing here is promised.
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod internals {
    pub use crate::router::bench::NameServer;
    pub use crate::routing::bench::Decider;
}
