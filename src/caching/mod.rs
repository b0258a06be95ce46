//! The rules of a shared HTTP cache.

pub mod eviction;
