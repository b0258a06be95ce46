//! Real clients and real origins, with a router and two edges between them.
//!
//! Each service has the keys that `docs/origins.md` gives for its kind of origin.

mod apt;
mod django;
mod fleet;
mod hls;
mod registry;
mod server;
