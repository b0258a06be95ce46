//! The authoritative name server.

mod answer;
mod authority;
mod code;
mod cookie;
mod delegation;
mod metrics;
mod names;
mod query;
mod rate_limit;
mod reply;
mod sections;
mod server;
mod shared;
mod state;
mod subnet;
mod tcp;
mod udp;
mod xdp;

pub use answer::{Client, Now, Responder, Transport};
pub use authority::Authority;
pub use server::Server;
pub use state::{Family, State};

#[cfg(test)]
mod tests;
