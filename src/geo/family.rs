//! The map for one address family.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::ranges::{Key, Ranges};
use super::rule::{Rule, Scoped};

#[derive(Debug)]
pub struct Family<K, R> {
    default: R,
    /// Cut wherever the reason changes. Only explanations read it.
    matches: Ranges<K, Match<R>>,
    /// Cut only where the answer changes. `None` is private space that nothing lists.
    regions: Ranges<K, Option<R>>,
    /// For each range with a region, how far it reaches for a resolver in that same region, whose
    /// private subnets get that region too.
    reaches: Vec<Reach>,
}

impl<K: Key, R: Copy + Eq> Family<K, R> {
    pub fn new(
        default: R,
        networks: impl Iterator<Item = (IpNet, Match<R>)>,
        places: impl Iterator<Item = (IpNet, Match<R>)>,
    ) -> Self {
        let private = Match { region: default, rule: Rule::Private };
        let matches = Ranges::filled(Match { region: default, rule: Rule::Default })
            .under(PRIVATE.into_iter().map(|network| (network, private)))
            .under(places)
            .under(networks);
        let regions = matches.map(|found| (found.rule != Rule::Private).then_some(found.region));
        let reaches = reaches(&regions.values);
        Self { default, matches, regions, reaches }
    }

    pub fn region(&self, address: K) -> R {
        self.regions.values[self.regions.index(address)].unwrap_or(self.default)
    }

    pub fn matched(&self, address: K) -> Match<R> {
        self.matches.values[self.matches.index(address)]
    }

    pub fn scoped(&self, address: K, resolver: impl Fn() -> R) -> Scoped<R> {
        let index = self.regions.index(address);
        let alone = Reach { first: index as u32, last: index as u32 };
        let (region, reach) = match self.regions.values[index] {
            Some(region) if self.reaches[index] != alone && resolver() == region => {
                (region, self.reaches[index])
            }
            Some(region) => (region, alone),
            None => {
                let region = resolver();
                let through = |neighbour: usize| match self.regions.values.get(neighbour) {
                    Some(&found) if found == Some(region) => self.reaches[neighbour],
                    _ => alone,
                };
                let first = through(index.wrapping_sub(1)).first;
                (region, Reach { first, last: through(index + 1).last })
            }
        };
        let scope = self.regions.scope(address, reach.first as usize, reach.last as usize);
        Scoped { region, scope }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match<R> {
    pub region: R,
    pub rule: Rule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Reach {
    first: u32,
    last: u32,
}

fn reaches<R: Copy + Eq>(regions: &[Option<R>]) -> Vec<Reach> {
    let mut reaches: Vec<Reach> = Vec::with_capacity(regions.len());
    while reaches.len() < regions.len() {
        let start = reaches.len();
        let same = |region: &&Option<R>| region.is_none() || **region == regions[start];
        let end = start + regions[start..].iter().take_while(same).count();
        let private_before = start > 0 && regions[start - 1].is_none();
        let first = (start - usize::from(private_before)) as u32;
        reaches.resize(end, Reach { first, last: end as u32 - 1 });
    }
    reaches
}

/// Space that many networks use at once, so that an address in it names no place.
pub const PRIVATE: [IpNet; 10] = [
    v4(0, 0, 8),
    v4(10, 0, 8),
    v4(100, 64, 10),
    v4(127, 0, 8),
    v4(169, 254, 16),
    v4(172, 16, 12),
    v4(192, 168, 16),
    v6(0, 127),
    v6(0xfc00, 7),
    v6(0xfe80, 10),
];

const fn v4(a: u8, b: u8, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(a, b, 0, 0)), length)
}

const fn v6(first: u16, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)), length)
}
