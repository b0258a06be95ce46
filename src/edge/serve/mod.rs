//! The ways in. Each turns its protocol into a call on the pipeline, and knows nothing of caching.

mod clients;
mod latency;
mod peers;
mod prefetch;
mod report;
mod services;

pub use clients::Clients;
pub use latency::RoundTrips;
pub use peers::Peers;
pub use prefetch::routes as prefetch_routes;
pub use report::Reporter;
pub use services::routes as service_routes;
