//! An origin, as the config describes it.

use std::sync::Arc;

use http::HeaderValue;

use crate::config::service_cache::ServiceCache;
use crate::config::{self, Destinations, Name, OriginHost, S3};

/// All that an origin is made from.
#[derive(PartialEq)]
pub struct Spec {
    pub service: Name,
    /// The first, and then its backups.
    pub urls: Vec<config::Origin>,
    pub host: Option<OriginHost>,
    pub s3: Option<S3>,
    pub cache: ServiceCache,
    pub via: HeaderValue,
    /// For a destination of the forward proxy: the addresses that may be dialled.
    pub guard: Option<Arc<Destinations>>,
}
