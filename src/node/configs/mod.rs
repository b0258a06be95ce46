//! Which config a node runs: its own files, or a bundle from the routers, with the edges of its pools.

mod archive;
mod checks;
mod courier;
mod follower;
mod start;

pub use archive::Archive;
pub use courier::listen;
pub use follower::{Follower, Orders};
pub use start::{Role, Start};
