//! `[dns]`: the bounds of a router's name server.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;

use super::{Fault, Table};

const LOOPBACK: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)), 8),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::LOCALHOST), 128),
];

#[derive(Debug, Clone, PartialEq)]
pub struct Dns {
    /// UDP threads for each address listened on. `None` is one for each core.
    pub workers: Option<usize>,
    /// The interface on which UDP is answered through AF_XDP.
    pub xdp: Option<String>,
    pub tcp_connections: usize,
    pub tcp_idle_timeout: Duration,
    /// Alike UDP replies a second to one network. Zero is no limit.
    pub rate_limit: u32,
    /// One in this many replies over the limit is sent truncated, not dropped. Zero is none.
    pub rate_limit_slip: u8,
    pub rate_limit_exempt: Vec<IpNet>,
}

impl Dns {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let timeouts = Duration::from_secs(1)..=Duration::from_secs(3600);
        Ok(Self {
            workers: table.within("workers", 1..=256)?,
            xdp: table.optional("xdp")?,
            tcp_connections: table.within("tcp_connections", 1..=1_000_000)?.unwrap_or(2000),
            tcp_idle_timeout: table
                .within("tcp_idle_timeout", timeouts)?
                .unwrap_or(Duration::from_secs(10)),
            rate_limit: table.within("rate_limit", 0..=1_000_000)?.unwrap_or(200),
            rate_limit_slip: table.within("rate_limit_slip", 0..=10)?.unwrap_or(2),
            rate_limit_exempt: table.or("rate_limit_exempt", LOOPBACK.into())?,
        })
    }
}
