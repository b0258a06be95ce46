//! What nodes say to each other: who they are, how loaded they are, and what has been purged.

mod client;
pub mod figures;
mod identity;
pub mod latency;
pub mod prefetch;
pub mod purge;
pub mod report;
pub mod tls;

pub use client::{CallError, Client};
pub use identity::{Identity, Purpose, Secret};
