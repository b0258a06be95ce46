//! Fills a reply's sections from what a lookup found.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::authority::name_of;
use super::names::{Role, ServiceName};
use super::reply::{Full, Section};
use super::served::Found;
use super::tiers::{self, Child};
use super::writer::{KEY_TTL, KEY_TYPES, Writer, Written};
use super::{Family, State};
use crate::config::{EdgeId, Node, RegionId, ServiceId};
use crate::placement::KeyId;
use crate::zone::{End, Link, Name, RecordSet, Type};

/// Routers in an answer for `go`. Each answer has other ones, if there are more.
const MAX_ROUTERS: usize = 8;
/// Hosts of one record set whose addresses are added to save the resolver a query.
const MAX_HOSTS: usize = 16;
/// A CA must see a challenge as soon as it is set, whatever it asked before.
const CHALLENGE_TTL: u32 = 0;

type Nodes<'c> = SmallVec<[(&'c Node, Option<EdgeId>); 8]>;

pub struct Sections<'a, 'r, S> {
    pub state: &'a S,
    pub resolver: IpAddr,
    pub subnet: Option<IpAddr>,
    pub out: Writer<'a, 'r>,
    /// The client's, once it has been looked up.
    pub region: Option<RegionId>,
    /// There was no edge to give, though there should be.
    pub has_failed: bool,
}

impl<'a, S: State> Sections<'a, '_, S> {
    pub fn write(&mut self, found: &Found<'_>, kind: Type) -> Written {
        let (zone, name) = (&self.out.served.zone, &found.name);
        self.out.reply.authoritative =
            !found.links.is_empty() || !matches!(found.end, End::Referral(_));
        let is_top =
            || found.links.len() <= 1 && name.above(zone.origin()).is_some_and(<[u8]>::is_empty);
        if let Some(signer) = &self.state.authority().signer
            && KEY_TYPES.contains(&kind)
            && is_top()
            && found
                .links
                .iter()
                .all(|it| matches!(it, Link::Records(_, set) if set.kind() == kind))
        {
            return self.out.add(
                Section::Answer,
                (name, kind, KEY_TTL.min(zone.soa().ttl())),
                &signer.records(zone.origin(), kind),
            );
        }
        for link in &found.links {
            match link {
                Link::Records(owner, set) => self.out.set(Section::Answer, owner, *set)?,
                Link::Synthesized { alias, ttl, target } => self.out.reply.add(
                    Section::Answer,
                    (alias, Type::CNAME, *ttl),
                    [target.wire()],
                )?,
            }
        }
        match (&found.end, found.links.last()) {
            (End::Overlay(_) | End::NoData | End::NoName, _)
                if kind == Type::NSEC && self.out.signing.is_some() =>
            {
                self.out.nsec(
                    Section::Answer,
                    name,
                    (!matches!(found.end, End::NoName)).then_some(kind),
                    zone.negative_ttl(),
                )
            }
            (End::Overlay(made), _) => self.service_name(name, *made, kind),
            (End::NoData, _) => self.out.absence(name, Some(kind), u32::MAX),
            (End::NoName, _) => self.out.absence(name, None, u32::MAX),
            (End::Referral(servers), _) => self.referral(*servers),
            (End::Done, Some(Link::Records(_, set)))
                if matches!(kind, Type::NS | Type::MX | Type::SRV)
                    && set.kind() == kind
                    && self.out.signing.is_none() =>
            {
                self.helpful_addresses(*set);
                Ok(())
            }
            (End::Done | End::TooLong, _) => Ok(()),
        }
    }

    /// The same, for a name in a service's own zone.
    pub fn write_in(&mut self, child: &Child, found: &Found<'_>, kind: Type) -> Written {
        let (zone, is_top) = (
            &self.out.served.zone,
            found.links.is_empty() && found.name.to_lowercase() == child.origin,
        );
        self.out.reply.authoritative = !child.refers;
        match kind {
            _ if child.refers => self.out.add(
                Section::Authority,
                (&child.origin, Type::NS, tiers::TTL),
                child.servers(),
            )?,
            Type::NS if is_top => {
                self.out.add(Section::Answer, (&found.name, kind, tiers::TTL), child.servers())?
            }
            Type::SOA if is_top => return self.out.set(Section::Answer, &found.name, zone.soa()),
            _ => return self.write(found, kind),
        }
        for host in &child.routers {
            zone.addresses(host)
                .try_for_each(|set| self.out.glue(Section::Additional, host, set))?;
        }
        Ok(())
    }

    fn service_name(&mut self, owner: &Name, name: ServiceName, asked: Type) -> Written {
        let config = self.state.config();
        let has = |family| match name.role {
            Role::Routers | Role::Standby => {
                config.routers.iter().any(|router| serves(router, family))
            }
            Role::Edge(edge) => serves(&config[edge], family),
            _ => config.edges.iter().any(|edge| {
                serves(edge, family) && config[name.service].steering.allows(edge.region)
            }),
        };
        let kind = match (asked, name.role) {
            (Type::ANY, Role::Challenge) => Type::TXT,
            (Type::ANY, _) if has(Family::V4) => Type::A,
            (Type::ANY, _) => Type::AAAA,
            _ => asked,
        };
        if !name.role.makes(kind) {
            return match self.out.served.zone.get(&owner.to_lowercase(), kind) {
                Some(set) => self.out.set(Section::Answer, owner, set),
                None => self.out.absence(owner, Some(kind), u32::MAX),
            };
        }
        let (family, ttl) =
            (if kind == Type::A { Family::V4 } else { Family::V6 }, config.ttl_of(name.service));
        let mut nodes: Nodes = match name.role {
            Role::Challenge => return self.challenges(owner, name.service),
            Role::Steered(_) | Role::Hostname => {
                let key = if name.role == Role::Hostname {
                    KeyId::new(config.domain_of(&config[name.service]).as_str())
                } else {
                    key_of(owner)
                };
                let region = self.locate();
                if let Some(target) = self.overflow(name, &key, region, family) {
                    return self.out.add(
                        Section::Answer,
                        (owner, Type::CNAME, ttl),
                        [target.wire()],
                    );
                }
                let edges = self.state.edges(name.service, &key, region, family);
                self.has_failed = edges.is_empty()
                    && (has(Family::V4) || has(Family::V6))
                    && self.state.is_drained(name.service);
                edges.into_iter().map(|edge| (&config[edge].node, Some(edge))).collect()
            }
            Role::Routers => self.routers(family),
            Role::Standby => {
                let own: Nodes =
                    tiers::up_in(self.state, self.state.locator().explain(self.resolver).region)
                        .map(|id| (&config[id].node, None))
                        .collect();
                if own.is_empty() { self.routers(family) } else { own }
            }
            Role::Edge(edge) => [(&config[edge].node, Some(edge))].into_iter().collect(),
        };
        nodes.retain(|(node, _)| serves(node, family));
        if nodes.is_empty() {
            // Resolvers share a negative answer among all their clients, whatever its scope.
            self.out.reply.scope = 0;
            return self.out.absence(owner, Some(kind), if has(family) { ttl } else { u32::MAX });
        }
        // Many clients take the first address, and each of these edges is meant to get its share.
        fastrand::shuffle(&mut nodes);
        nodes.truncate(MAX_ROUTERS);
        match family {
            Family::V4 => self.out.add(
                Section::Answer,
                (owner, kind, ttl),
                &self.addresses(&nodes, v4_octets),
            ),
            Family::V6 => self.out.add(
                Section::Answer,
                (owner, kind, ttl),
                &self.addresses(&nodes, v6_octets),
            ),
        }
    }

    /// Each once, and without the dead ones unless all are.
    #[inline]
    fn addresses<T: PartialEq>(
        &self,
        nodes: &Nodes,
        octets: impl Fn(&IpAddr) -> Option<T>,
    ) -> SmallVec<[T; 8]> {
        let mut found = SmallVec::new();
        for takes_dead in [false, true] {
            for (node, edge) in nodes {
                let live = node.addresses.iter().filter(|&&address| {
                    takes_dead || edge.is_none_or(|edge| !self.state.is_dead(edge, address))
                });
                live.filter_map(&octets).for_each(|address| {
                    if !found.contains(&address) {
                        found.push(address)
                    }
                });
            }
            if !found.is_empty() {
                break;
            }
        }
        found
    }

    fn locate(&mut self) -> RegionId {
        let locator = self.state.locator();
        let region = self.subnet.map(|subnet| {
            let scoped = locator.subnet(subnet, self.resolver);
            self.out.reply.scope = scoped.scope;
            scoped.region
        });
        *self.region.insert(region.unwrap_or_else(|| locator.resolver(self.resolver)))
    }

    #[inline]
    fn overflow(
        &mut self,
        name: ServiceName,
        key: &KeyId,
        region: RegionId,
        family: Family,
    ) -> Option<Name> {
        self.state.config()[name.service].steering.overflow.first()?;
        // A site has one name, so a share of its keys can only be a share of its clients.
        let client = (!matches!(name.role, Role::Steered(Some(_))))
            .then(|| self.subnet.unwrap_or(self.resolver));
        if let Some(subnet) = self.subnet.filter(|_| client.is_some()) {
            self.out.reply.scope = self.out.reply.scope.max(if subnet.is_ipv4() { 24 } else { 48 });
        }
        name_of(&self.state.overflow(name.service, key, region, family, client)?.host).ok()
    }

    fn routers(&self, family: Family) -> Nodes<'a> {
        let config = self.state.config();
        let able = config.router_ids().filter(|&router| serves(&config[router], family));
        let any_up = able.clone().any(|router| self.state.router_is_up(router));
        let offered = able.filter(|&router| !any_up || self.state.router_is_up(router));
        offered.map(|router| (&config[router].node, None)).collect()
    }

    fn challenges(&mut self, owner: &Name, service: ServiceId) -> Written {
        let values = self.state.challenges(service);
        if values.is_empty() {
            return self.out.absence(owner, Some(Type::TXT), CHALLENGE_TTL);
        }
        let string =
            |value: &String| Some([&[value.len().try_into().ok()?], value.as_bytes()].concat());
        self.out.add(
            Section::Answer,
            (owner, Type::TXT, CHALLENGE_TTL),
            values.iter().filter_map(string),
        )
    }

    fn referral(&mut self, servers: RecordSet<'_>) -> Written {
        let (zone, cut) = (&self.out.served.zone, servers.owner());
        self.out.glue(Section::Authority, &cut, servers)?;
        match zone.get(&cut, Type::DS).filter(|_| self.out.signing.is_some()) {
            Some(digests) => self.out.set(Section::Authority, &cut, digests)?,
            None => self.out.nsec(Section::Authority, &cut, Some(Type::DS), zone.negative_ttl())?,
        }
        // Glue from inside the child can be had nowhere else, so it must fit (RFC 9471).
        for inside in [true, false] {
            for host in servers.targets().filter(|host| host.is_within(&cut) == inside) {
                match zone
                    .addresses(&host)
                    .try_for_each(|set| self.out.glue(Section::Additional, &host, set))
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
        let served = self.out.served;
        let hosts = || set.targets().take(MAX_HOSTS);
        for (index, host) in hosts().enumerate() {
            let is_repeat = hosts().take(index).any(|earlier| earlier == host);
            for addresses in served.zone.addresses(&host).filter(|_| !is_repeat) {
                // Below a cut they are only the child's glue, which is good for NS alone.
                let is_ours = || {
                    let found = served.lookup(&host, addresses.kind());
                    matches!((&found.links[..], found.end), ([_], End::Done))
                };
                if (set.kind() == Type::NS || is_ours())
                    && self.out.glue(Section::Additional, &host, addresses).is_err()
                {
                    return;
                }
            }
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
