//! The authoritative name server.

mod answer;
mod authority;
mod code;
mod cookie;
mod delegation;
pub mod dnssec;
mod doubts;
mod https;
mod metrics;
mod names;
mod open;
mod query;
mod query_log;
mod quic;
mod rate_limit;
mod reply;
mod sections;
mod served;
mod server;
mod shared;
mod state;
mod subject;
mod subnet;
mod tcp;
mod tiers;
mod udp;
mod writer;
mod xdp;

pub use answer::{Client, Now, Responder, Transport};
pub use authority::Authority;
pub use https::WithDns;
pub use server::Server;
pub use shared::Shared;
pub use state::{Family, State};

#[cfg(test)]
mod tests;
