//! What puts an address in a region.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::code::{Code, Territory};

/// Where a network was listed. The config wins when both list the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Config,
    CoverageZones,
}

/// A network that a database puts in a country or continent which a region claims.
#[derive(Clone, Copy, Debug)]
pub struct Place<R> {
    pub(super) network: IpNet,
    pub(super) region: R,
    pub(super) rule: Rule,
}

/// A region, and the length of the prefix that it holds for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scoped<R> {
    pub region: R,
    pub scope: u8,
}

/// Why an address is in its region. Displays as a phrase, such as `network 10.1.0.0/16`.
#[derive(Clone, Copy, Debug)]
pub struct Explanation<R> {
    pub address: IpAddr,
    pub region: R,
    pub rule: Rule,
}

impl<R> fmt::Display for Explanation<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rule {
            Rule::Network { length, source } => {
                let network = IpNet::new(self.address, length).map_err(|_| fmt::Error)?.trunc();
                match source {
                    Source::Config => write!(f, "network {network}"),
                    Source::CoverageZones => write!(f, "coverage zone network {network}"),
                }
            }
            Rule::Measured { millis, former } => {
                write!(f, "measured at {millis} ms, against {former} ms to its former region")
            }
            Rule::Country(code) if code.is_whole() => write!(f, "country {code}"),
            Rule::Country(code) => write!(f, "subdivision {code}"),
            Rule::Nearest => f.write_str("the nearest `location` to where the database puts it"),
            Rule::Continent(code) => write!(f, "continent {code}"),
            Rule::Private => f.write_str("the default, as no region lists this private address"),
            Rule::Default => f.write_str("the default, as nothing else matches"),
        }
    }
}

/// What put an address in its region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Network {
        length: u8,
        source: Source,
    },
    /// Round trips that edges measured.
    Measured {
        millis: u16,
        former: u16,
    },
    Country(Territory),
    Continent(Code),
    Nearest,
    Private,
    Default,
}
