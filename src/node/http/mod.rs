//! Serves HTTP/1.1 and HTTP/2 to a [`Handler`], which need not tell them apart.

mod body;
mod handler;
mod http1;
mod http2;
mod metrics;
mod server;
mod socket;
mod watchdog;

pub use body::{BoxError, RequestBody, ResponseBody};
pub use handler::{Handler, Interims, Peer, routes};
pub(super) use metrics::Metrics;
pub(super) use server::Server;
