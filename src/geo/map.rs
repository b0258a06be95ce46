//! The map of both address families.

use std::net::IpAddr;

use ipnet::IpNet;

use super::family::{Family, Match};
use super::rule::{Explanation, Place, Rule, Scoped, Source};

/// An immutable map from every address to a region `R`.
#[derive(Debug)]
pub struct GeoMap<R> {
    v4: Family<u32, R>,
    v6: Family<u128, R>,
}

impl<R: Copy + Eq> GeoMap<R> {
    /// A network beats a place, and the longest network wins. `networks` may come in any order.
    pub fn new(
        default: R,
        networks: Vec<Network<R>>,
        places: Vec<Place<R>>,
    ) -> Result<Self, Conflict<R>> {
        let networks = without_repeats(networks)?;
        let listed = || {
            networks.iter().map(|Network { network, region, source }| {
                let rule = Rule::Network { length: network.prefix_len(), source: *source };
                (*network, Match { region: *region, rule })
            })
        };
        let placed = || {
            places
                .iter()
                .map(|place| (place.network, Match { region: place.region, rule: place.rule }))
        };
        Ok(Self {
            v4: Family::new(default, listed(), placed()),
            v6: Family::new(default, listed(), placed()),
        })
    }

    /// The region of a client that speaks for itself.
    pub fn region(&self, address: IpAddr) -> R {
        match self.untunnelled(address) {
            IpAddr::V4(address) => self.v4.region(address.into()),
            IpAddr::V6(address) => self.v6.region(address.into()),
        }
    }

    /// The region of the client subnet that `resolver` sent, and the widest prefix around it in
    /// which this resolver is always given that region.
    ///
    /// A private subnet that no region lists says nothing about where the client is, so it takes
    /// the resolver's region.
    pub fn subnet(&self, subnet: IpAddr, resolver: IpAddr) -> Scoped<R> {
        let resolver = || self.region(resolver);
        match subnet.to_canonical() {
            IpAddr::V4(address) => {
                let found = self.v4.scoped(address.into(), resolver);
                let mapping = if subnet.is_ipv6() { MAPPED_PREFIX } else { 0 };
                Scoped { scope: found.scope + mapping, ..found }
            }
            IpAddr::V6(address) => match self.untunnelled(subnet) {
                // A Teredo client's address is at the end, which a subnet lacks.
                IpAddr::V4(inner) if address.segments()[0] == SIX_TO_FOUR => {
                    let found = self.v4.scoped(inner.into(), resolver);
                    Scoped { scope: found.scope + 16, ..found }
                }
                _ => self.v6.scoped(address.into(), resolver),
            },
        }
    }

    /// The IPv4 address within a 6to4 or Teredo one, unless a region lists the tunnel's own network.
    fn untunnelled(&self, address: IpAddr) -> IpAddr {
        let IpAddr::V6(outer) = address.to_canonical() else { return address.to_canonical() };
        let inner = match outer.segments() {
            [SIX_TO_FOUR, ..] => (outer.to_bits() >> 80) as u32,
            [0x2001, 0, ..] => !outer.to_bits() as u32,
            _ => return address,
        };
        let is_listed =
            matches!(self.v6.matched(outer.into()).rule, Rule::Network { length: 16.., .. });
        if is_listed { address } else { IpAddr::V4(inner.into()) }
    }

    /// The same region as [`Self::region`], with the reason for it.
    pub fn explain(&self, address: IpAddr) -> Explanation<R> {
        let address = self.untunnelled(address);
        let Match { region, rule } = match address {
            IpAddr::V4(address) => self.v4.matched(address.into()),
            IpAddr::V6(address) => self.v6.matched(address.into()),
        };
        Explanation { address, region, rule }
    }
}

/// A network that an operator gave to a region.
#[derive(Clone, Copy, Debug)]
pub struct Network<R> {
    pub network: IpNet,
    pub region: R,
    pub source: Source,
}

/// One source gives the same network to two regions.
#[derive(Debug)]
pub struct Conflict<R> {
    pub network: IpNet,
    pub source: Source,
    pub regions: [R; 2],
}

const SIX_TO_FOUR: u16 = 0x2002;
/// The bits before the IPv4 address in `::ffff:a.b.c.d`.
const MAPPED_PREFIX: u8 = 96;

fn without_repeats<R: Copy + Eq>(
    mut networks: Vec<Network<R>>,
) -> Result<Vec<Network<R>>, Conflict<R>> {
    for entry in &mut networks {
        entry.network = canonical(entry.network);
    }
    networks.sort_by_key(|entry| (entry.network, entry.source));
    for [a, b] in networks.array_windows() {
        if (a.network, a.source) == (b.network, b.source) && a.region != b.region {
            let regions = [a.region, b.region];
            return Err(Conflict { network: a.network, source: a.source, regions });
        }
    }
    networks.dedup_by_key(|entry| entry.network);
    Ok(networks)
}

/// Mapped addresses are looked up as IPv4, so a network written that way must be stored as IPv4.
fn canonical(network: IpNet) -> IpNet {
    let network = network.trunc();
    match network.addr().to_canonical() {
        address @ IpAddr::V4(_) if network.addr().is_ipv6() => {
            IpNet::new_assert(address, network.prefix_len() - MAPPED_PREFIX)
        }
        _ => network,
    }
}
