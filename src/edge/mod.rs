//! The edge cache.

mod access_log;
mod peers;
mod store;
