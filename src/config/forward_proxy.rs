//! `[forward_proxy]`.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::service::Service;
use super::service_cache::ServiceCache;
use super::{At, Fault, Table};
use crate::caching::policy::Policy;

#[derive(Debug, Clone)]
pub struct ForwardProxy {
    pub clients: Vec<IpNet>,
    pub destinations: Destinations,
    /// The web, as the cache sees it: one more service, whose keys start with a host.
    pub service: Service,
}

/// Where clients may go.
#[derive(Debug, Clone, PartialEq)]
pub struct Destinations {
    pub ports: Vec<u16>,
    pub private: Vec<IpNet>,
}

impl ForwardProxy {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let clients: Vec<IpNet> = table.required("clients")?;
        if clients.is_empty() {
            return Err(table.fault(
                "clients",
                "nobody may use this proxy",
                "list their networks, like [\"10.0.0.0/8\"]",
            ));
        }
        let ports = match table.optional::<Vec<At<u16>>>("ports")? {
            Some(ports) if ports.is_empty() || ports.iter().any(|port| port.value == 0) => {
                return Err(table.fault(
                    "ports",
                    "expected the ports that clients may reach",
                    "list them, like [80, 443]",
                ));
            }
            Some(ports) => ports.into_iter().map(|port| port.value).collect(),
            None => vec![80, 443],
        };
        let destinations = Destinations { ports, private: table.list("private_destinations")? };
        // A reload in a browser has to work: nobody purges the web when it changes.
        let cache =
            ServiceCache::read(table, Policy { honor_client_no_cache: true, ..Policy::default() })?;
        if cache.origin_ca.is_some() {
            return Err(table.fault(
                "origin_ca",
                "the proxy checks no certificate",
                "remove it; HTTPS is tunnelled",
            ));
        }
        Ok(Self { clients, destinations, service: Service::web(cache) })
    }

    pub fn serves(&self, client: IpAddr) -> bool {
        self.clients.iter().any(|network| network.contains(&client))
    }
}

impl Destinations {
    pub fn allow(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        is_public(address) || self.private.iter().any(|network| network.contains(&address))
    }
}

fn is_public(address: IpAddr) -> bool {
    let embedded =
        |high: u16, low: u16| Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into();
    match address {
        IpAddr::V4(address) => !matches!(
            address.octets(),
            [0 | 10 | 127 | 224.., ..]
                | [100, 64..128, ..]
                | [169, 254, ..]
                | [172, 16..32, ..]
                | [192, 168, ..]
                | [192, 0, 0, _]
                | [198, 18..20, ..]
        ),
        IpAddr::V6(address) => match address.segments() {
            // NAT64 and 6to4 lead to the IPv4 address within.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                is_public(embedded(high, low))
            }
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_address_in_any_dress_is_refused_unless_it_is_listed() {
        let destinations =
            Destinations { ports: vec![80], private: vec!["10.1.0.0/16".parse().unwrap()] };
        let allows = |address: &str| destinations.allow(address.parse().unwrap());
        let refused = "0.0.0.0 127.9.0.1 10.2.0.1 172.31.0.1 192.168.0.1 169.254.7.7 100.64.0.1 224.0.0.1 255.255.255.255 \
            :: ::1 ::ffff:127.0.0.1 ::10.2.0.1 fe80::1 fd00::1 ff02::1 64:ff9b::a02:1 2002:7f00:1::";
        assert_eq!(refused.split_whitespace().find(|address| allows(address)), None);
        let allowed = "10.1.2.3 ::ffff:10.1.2.3 172.32.0.1 192.0.2.1 2001:db8::1 64:ff9b::c000:201";
        assert_eq!(allowed.split(' ').find(|address| !allows(address)), None);
    }
}
