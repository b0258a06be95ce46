//! Replays traffic through the real routing and eviction code.
