//! The router's decision.

pub mod signing;
pub mod target;
