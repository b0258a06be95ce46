//! One request, from any source.

use std::net::IpAddr;

use crate::placement::KeyId;

#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    /// Seconds since the start. It never goes back.
    pub at: f64,
    pub key: KeyId,
    /// Sent to the client.
    pub bytes: u64,
    /// Of the whole object.
    pub size: u64,
    pub cacheable: bool,
    pub client: Option<IpAddr>,
    /// Its site, a space and its path, where a prefetcher needs them.
    pub name: Option<Box<str>>,
}
