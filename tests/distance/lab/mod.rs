//! A wide-area network on one machine, and a fleet on it. The benchmark uses these too.

mod fleet;
mod network;
mod objects;
mod relay;
mod site;

pub use fleet::{Fleet, Node};
pub use network::Network;
pub use objects::{Object, Size, download, origin};
