//! What nodes say to each other: who they are, how loaded they are, and what has been purged.

pub mod bundle;
mod client;
pub mod figures;
mod identity;
pub mod invitation;
mod keys;
pub mod latency;
pub mod prefetch;
pub mod purge;
pub mod report;
pub mod rollout;
mod secret;
pub mod tls;

pub use client::{CallError, Client};
pub use identity::Identity;
pub use keys::Purpose;
pub use secret::Secret;
