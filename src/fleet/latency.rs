//! The round trips to clients that edges measure, and routers collect.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

/// Routers POST the [`Batch::next`] that they last got, on the edge's peer port.
pub const PATH: &str = "/v1/latency";
/// A network is judged by this many of its hosts.
pub const MAX_HOSTS: usize = 8;
/// What a verdict needs from one region, and so what an edge reports of one host.
pub const ENOUGH_SAMPLES: u8 = 3;

/// A /24 or a /48: the smallest that is routed on its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "IpAddr", into = "IpAddr")]
pub enum ClientNetwork {
    V4([u8; 3]),
    V6([u8; 6]),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub network: ClientNetwork,
    /// The byte after the network's, which tells its clients apart.
    pub host: u8,
    pub micros: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub samples: Vec<Sample>,
    pub next: u64,
}

impl ClientNetwork {
    /// With the address's [`Sample::host`].
    pub fn split(address: IpAddr) -> (Self, u8) {
        match address.to_canonical() {
            IpAddr::V4(address) => {
                let [a, b, c, host] = address.octets();
                (Self::V4([a, b, c]), host)
            }
            IpAddr::V6(address) => {
                let [a, b, c, d, e, f, host, ..] = address.octets();
                (Self::V6([a, b, c, d, e, f]), host)
            }
        }
    }

    pub fn prefix_len(self) -> u8 {
        match self {
            Self::V4(_) => 24,
            Self::V6(_) => 48,
        }
    }

    pub fn address(self, host: u8) -> IpAddr {
        match self {
            Self::V4([a, b, c]) => Ipv4Addr::new(a, b, c, host).into(),
            Self::V6([a, b, c, d, e, f]) => {
                Ipv6Addr::from([a, b, c, d, e, f, host, 0, 0, 0, 0, 0, 0, 0, 0, 0]).into()
            }
        }
    }
}

impl From<IpAddr> for ClientNetwork {
    fn from(address: IpAddr) -> Self {
        Self::split(address).0
    }
}

impl From<ClientNetwork> for IpAddr {
    fn from(network: ClientNetwork) -> Self {
        network.address(0)
    }
}

impl fmt::Display for ClientNetwork {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.address(0), self.prefix_len())
    }
}
