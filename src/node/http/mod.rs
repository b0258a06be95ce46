//! Serves HTTP/1.1, HTTP/2 and HTTP/3 to a [`Handler`], which need not tell them apart.

mod body;
mod clear;
mod connection;
mod handler;
mod http1;
mod http2;
mod http3;
mod metrics;
mod proxy_protocol;
mod quic;
mod server;
mod socket;
mod tunnel;
mod watchdog;

pub use body::{BoxError, Duplex, RequestBody, ResponseBody, Tunnel};
pub use handler::{Handler, Interims, Peer, routes};
pub(super) use metrics::Metrics;
pub(super) use quic::{Advertising, endpoints};
pub(super) use server::Server;
