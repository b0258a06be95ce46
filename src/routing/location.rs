//! A service's URLs at one edge, at the routers, and at another CDN.

use std::net::{IpAddr, SocketAddr};

use super::target::Addressed;
use crate::config::{Config, Node, Overflow, ServiceId};

/// Under a service's name, where routers serve its steering manifests.
pub const STEERING_PATH: &str = "/.waypost/steering";

/// How a client came, and so how it can go on.
#[derive(Clone, Copy)]
pub struct Way {
    pub service: ServiceId,
    pub addressed: Addressed,
    pub client: IpAddr,
    pub tls: bool,
}

impl Way {
    /// `label` is the node's name under the service's. `path` starts with the service's name if the way is by path.
    pub fn to(self, config: &Config, node: &Node, label: &str, path: &str) -> String {
        let (port, usual_port) =
            if self.tls { (node.ports.https, 443) } else { (node.ports.http, 80) };
        if self.addressed == Addressed::ByPath {
            return format!(
                "{}{}{path}",
                self.scheme(),
                SocketAddr::new(node.address_for(self.client), port)
            );
        }
        let mut digits = itoa::Buffer::new();
        let (colon, port) = if port == usual_port { ("", "") } else { (":", digits.format(port)) };
        [
            self.scheme(),
            label,
            ".",
            &config[self.service].name,
            ".",
            &config.zone,
            colon,
            port,
            path,
        ]
        .concat()
    }

    pub fn to_other(self, config: &Config, other: &Overflow, path: &str) -> String {
        let skipped = if self.addressed == Addressed::ByPath {
            1 + config[self.service].name.len()
        } else {
            0
        };
        let path = path.get(skipped..).unwrap_or_default();
        [self.scheme(), &other.host, if path.starts_with('/') { "" } else { "/" }, path].concat()
    }

    fn scheme(self) -> &'static str {
        if self.tls { "https://" } else { "http://" }
    }
}

/// No edge's name has a dot.
pub fn pathway_of(other: &Overflow) -> String {
    format!("cdn.{}", other.name)
}
