//! Fills a reply's sections from what a lookup found.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::names::{Role, ServiceName};
use super::reply::{Full, Reply, Section};
use super::{Family, State};
use crate::config::{Node, ServiceId};
use crate::placement::KeyId;
use crate::zone::{Answer, End, Link, Name, RecordSet, Type};

/// Routers in an answer for `go`. Each answer has other ones, if there are more.
const MAX_ROUTERS: usize = 8;
/// Hosts of one record set whose addresses are added to save the resolver a query.
const MAX_HOSTS: usize = 16;
/// A CA must see a challenge as soon as it is set, whatever it asked before.
const CHALLENGE_TTL: u32 = 0;

type Found<'z> = Answer<'z, ServiceName>;
type Nodes<'c> = SmallVec<[&'c Node; 8]>;

pub struct Sections<'a, 'r, S> {
    pub state: &'a S,
    pub resolver: IpAddr,
    pub subnet: Option<IpAddr>,
    pub reply: &'a mut Reply<'r>,
}

impl<'a, S: State> Sections<'a, '_, S> {
    pub fn write(&mut self, found: &Found<'_>, kind: Type) -> Result<(), Full> {
        self.reply.authoritative =
            !found.links.is_empty() || !matches!(found.end, End::Referral(_));
        for link in &found.links {
            match link {
                Link::Records(owner, set) => self.set(Section::Answer, owner, *set)?,
                Link::Synthesized { alias, ttl, target } => {
                    self.reply.add(Section::Answer, (alias, Type::CNAME, *ttl), [target.wire()])?;
                }
            }
        }
        match (&found.end, found.links.last()) {
            (End::Overlay(name), _) => self.service_name(&found.name, *name, kind),
            (End::NoData | End::NoName, _) => self.absence(u32::MAX),
            (End::Referral(servers), _) => self.referral(*servers),
            (End::Done, Some(Link::Records(_, set)))
                if matches!(kind, Type::NS | Type::MX | Type::SRV) && set.kind() == kind =>
            {
                self.helpful_addresses(*set);
                Ok(())
            }
            (End::Done | End::TooLong, _) => Ok(()),
        }
    }

    fn service_name(&mut self, owner: &Name, name: ServiceName, kind: Type) -> Result<(), Full> {
        let config = self.state.config();
        let has = |family| match name.role {
            Role::Routers => config.routers.iter().any(|router| serves(router, family)),
            Role::Edge(edge) => serves(&config[edge], family),
            _ => config.edges.iter().any(|edge| serves(edge, family)),
        };
        let kind = match (kind, name.role) {
            (Type::ANY, Role::Challenge) => Type::TXT,
            (Type::ANY, _) if has(Family::V4) => Type::A,
            (Type::ANY, _) => Type::AAAA,
            _ => kind,
        };
        if !name.role.makes(kind) {
            return match self.state.authority().zone.get(&owner.to_lowercase(), kind) {
                Some(set) => self.set(Section::Answer, owner, set),
                None => self.absence(u32::MAX),
            };
        }
        let family = if kind == Type::A { Family::V4 } else { Family::V6 };
        let mut nodes: Nodes = match name.role {
            Role::Challenge => return self.challenges(owner, name.service),
            Role::Steered(_) => self.edges(owner, name.service, family),
            Role::Routers => self.routers(family),
            Role::Edge(edge) => [&config[edge].node].into_iter().collect(),
        };
        nodes.retain(|node| serves(node, family));
        if nodes.is_empty() {
            // Resolvers share a negative answer among all their clients, whatever its scope.
            self.reply.scope = 0;
            return self.absence(if has(family) { config.routing.ttl } else { u32::MAX });
        }
        // Many clients take the first address, and each of these edges is meant to get its share.
        fastrand::shuffle(&mut nodes);
        let addresses = nodes.iter().take(MAX_ROUTERS).flat_map(|node| &node.addresses);
        let head = (owner, kind, config.routing.ttl);
        match family {
            Family::V4 => self.reply.add(Section::Answer, head, addresses.filter_map(v4_octets)),
            Family::V6 => self.reply.add(Section::Answer, head, addresses.filter_map(v6_octets)),
        }
    }

    fn edges(&mut self, owner: &Name, service: ServiceId, family: Family) -> Nodes<'a> {
        let state = self.state;
        let region = match self.subnet {
            Some(subnet) => {
                let scoped = state.locator().subnet(subnet, self.resolver);
                self.reply.scope = scoped.scope;
                scoped.region
            }
            None => state.locator().resolver(self.resolver),
        };
        let edges = state.edges(service, &key_of(owner), region, family);
        edges.into_iter().map(|edge| &state.config()[edge].node).collect()
    }

    fn routers(&self, family: Family) -> Nodes<'a> {
        let config = self.state.config();
        let able = config.router_ids().filter(|&router| serves(&config[router], family));
        let any_up = able.clone().any(|router| self.state.router_is_up(router));
        let offered = able.filter(|&router| !any_up || self.state.router_is_up(router));
        offered.map(|router| &config[router].node).collect()
    }

    fn challenges(&mut self, owner: &Name, service: ServiceId) -> Result<(), Full> {
        let values = self.state.challenges(service);
        if values.is_empty() {
            return self.absence(CHALLENGE_TTL);
        }
        let string =
            |value: &String| Some([&[value.len().try_into().ok()?], value.as_bytes()].concat());
        self.reply.add(
            Section::Answer,
            (owner, Type::TXT, CHALLENGE_TTL),
            values.iter().filter_map(string),
        )
    }

    fn absence(&mut self, max_ttl: u32) -> Result<(), Full> {
        let zone = &self.state.authority().zone;
        let head = (zone.origin(), Type::SOA, zone.negative_ttl().min(max_ttl));
        self.reply.add(Section::Authority, head, zone.soa().data())
    }

    fn referral(&mut self, servers: RecordSet<'_>) -> Result<(), Full> {
        let (zone, cut) = (&self.state.authority().zone, servers.owner());
        self.set(Section::Authority, &cut, servers)?;
        // Glue from inside the child can be had nowhere else, so it must fit (RFC 9471).
        for inside in [true, false] {
            for host in servers.targets().filter(|host| host.is_within(&cut) == inside) {
                match zone
                    .addresses(&host)
                    .try_for_each(|set| self.set(Section::Additional, &host, set))
                {
                    Err(Full) if !inside => break,
                    written => written?,
                }
            }
        }
        Ok(())
    }

    /// Adds what fits. Leaving these out is no truncation (RFC 2181, section 9).
    fn helpful_addresses(&mut self, set: RecordSet<'_>) {
        let authority = self.state.authority();
        let hosts = || set.targets().take(MAX_HOSTS);
        for (index, host) in hosts().enumerate() {
            let is_repeat = hosts().take(index).any(|earlier| earlier == host);
            for addresses in authority.zone.addresses(&host).filter(|_| !is_repeat) {
                // Below a cut they are only the child's glue, which is good for NS alone.
                let is_ours = || {
                    let found = authority.lookup(&host, addresses.kind());
                    matches!((&found.links[..], found.end), ([_], End::Done))
                };
                if (set.kind() == Type::NS || is_ours())
                    && self.set(Section::Additional, &host, addresses).is_err()
                {
                    return;
                }
            }
        }
    }

    fn set(&mut self, section: Section, owner: &Name, set: RecordSet<'_>) -> Result<(), Full> {
        self.reply.add(section, (owner, set.kind(), set.ttl()), set.data())
    }
}

/// What makes replies alike to the rate limit. Made-up names must not each get an allowance, so
/// a wildcard, a child zone and all that is absent each count as one.
#[derive(Hash)]
pub enum Subject {
    Refusal,
    Absence,
    /// The address of a record set in the zone.
    Records(usize),
    Service(ServiceName, Type),
}

impl Subject {
    pub fn of(found: &Found<'_>, kind: Type) -> Self {
        let last = found.links.iter().rev().find_map(|link| match link {
            Link::Records(_, set) => Some(set),
            Link::Synthesized { .. } => None,
        });
        match (&found.end, last) {
            (End::Overlay(name), _) if name.role.makes(kind) => Self::Service(*name, kind),
            // Browsers ask for HTTPS with every address, so this must not count with the absent.
            (End::Overlay(name), _) => Self::Service(*name, Type::ANY),
            (End::Referral(set), _) | (_, Some(set)) => Self::Records(set.identity()),
            _ => Self::Absence,
        }
    }
}

/// The hash of a name in lower case, with dots and without the final one.
fn key_of(name: &Name) -> KeyId {
    let mut text = SmallVec::<[u8; 256]>::from_slice(name.wire());
    text.make_ascii_lowercase();
    for suffix in name.suffixes() {
        text[name.wire().len() - suffix.len()] = b'.';
    }
    KeyId::new(&text[1..text.len() - 1])
}

fn serves(node: &Node, family: Family) -> bool {
    node.addresses.iter().any(|&address| Family::of(address) == family)
}

fn v4_octets(address: &IpAddr) -> Option<[u8; 4]> {
    if let IpAddr::V4(address) = address { Some(address.octets()) } else { None }
}

fn v6_octets(address: &IpAddr) -> Option<[u8; 16]> {
    if let IpAddr::V6(address) = address { Some(address.octets()) } else { None }
}
