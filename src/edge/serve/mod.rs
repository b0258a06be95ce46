//! The ways in. Each turns its protocol into a call on the pipeline, and knows nothing of caching.

mod clients;
mod latency;
mod peers;
mod prefetch;
mod proxy;
mod report;
mod services;
pub mod siblings;

pub use clients::Clients;
pub use latency::RoundTrips;
pub use peers::Peers;
pub use prefetch::routes as prefetch_routes;
pub use proxy::Proxy;
pub use report::Reporter;
pub use services::routes as service_routes;
