//! What nodes say to each other.

pub mod purge;
