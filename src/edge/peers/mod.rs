//! Fills from other edges.

pub mod directory;
