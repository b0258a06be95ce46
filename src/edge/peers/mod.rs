//! Fills from other edges.

mod directory;
