//! The router's decision.

pub mod locate;
pub mod signing;
pub mod target;
