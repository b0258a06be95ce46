//! Real clients and real origins, with a router and two edges between them.
//!
//! Each service has the keys that `docs/recipes.md` gives for its kind of origin.

mod apt;
mod balancer;
mod bucket;
mod chromium;
mod django;
mod failover;
mod fleet;
mod hls;
mod registry;
mod server;

pub use fleet::with_own_hosts;
