//! `[dns]`: the bounds of a router's name server.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::{Domain, FromText};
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
    pub dnssec: Option<Dnssec>,
    pub encrypted: Vec<Encryption>,
    pub query_log: bool,
    pub tcp_connections: usize,
    pub tcp_idle_timeout: Duration,
    /// Alike UDP replies a second to one network. Zero is no limit.
    pub rate_limit: u32,
    /// One in this many replies over the limit is sent truncated, not dropped. Zero is none.
    pub rate_limit_slip: u8,
    pub rate_limit_exempt: Vec<IpNet>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Dnssec {
    pub keys: PathBuf,
    /// Signatures a second, for names that the zone does not list.
    pub budget: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Encryption {
    Tls,
    Quic,
    Https,
}

/// `[[extra_zone]]`.
#[derive(Debug, Clone, PartialEq)]
pub struct ExtraZone {
    pub name: Domain,
    /// Without one, it has only its SOA, its NS and services' `hostnames`.
    pub file: Option<PathBuf>,
}

impl ExtraZone {
    pub(super) fn read_all(top: &mut Table, main: &Domain) -> Result<Vec<Self>, Fault> {
        let mut names = HashSet::from([main.clone()]);
        top.tables("extra_zone", |table| {
            let name: Domain = table.required("name")?;
            if !names.insert(name.clone()) {
                return Err(table.fault(
                    "name",
                    format!("the zone {name} is listed twice"),
                    "remove one",
                ));
            }
            Ok(Self { name, file: table.optional("file")? })
        })
    }
}

impl FromText for Encryption {
    const KIND: &'static str = "a transport";
    const FIX: &'static str = "list any of \"tls\", \"quic\" and \"https\"";

    fn from_text(text: &str) -> Option<Self> {
        [("tls", Self::Tls), ("quic", Self::Quic), ("https", Self::Https)]
            .into_iter()
            .find_map(|(name, it)| name.eq_ignore_ascii_case(text).then_some(it))
    }
}

impl Dns {
    pub(super) fn read(
        table: &mut Table,
        has_tls: bool,
        has_two_tiers: bool,
    ) -> Result<Self, Fault> {
        let (is_signed, encrypted) = (table.or("dnssec", false)?, table.list("encrypted")?);
        if is_signed && has_two_tiers {
            let problem = "two tiers cannot be signed: each service becomes a child zone, whose chain of trust would differ by region";
            return Err(table.fault("dnssec", problem, "remove `dnssec`, or `tiers` in [routing]"));
        }
        if !encrypted.is_empty() && !has_tls {
            return Err(table.fault("encrypted", "encrypted DNS needs a certificate", "add [tls]"));
        }
        let keys = table.or("dnssec_keys", table.folder().join("dnssec.keys"))?;
        let dnssec =
            Dnssec { keys, budget: table.within("dnssec_budget", 1..=1_000_000)?.unwrap_or(2000) };
        let timeouts = Duration::from_secs(1)..=Duration::from_secs(3600);
        Ok(Self {
            workers: table.within("workers", 1..=256)?,
            xdp: table.optional("xdp")?,
            dnssec: is_signed.then_some(dnssec),
            encrypted,
            query_log: table.or("query_log", false)?,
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
