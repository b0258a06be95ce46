//! All the zones that the routers serve, built from the config and their files.

use std::cmp::Reverse;
use std::net::IpAddr;

use anyhow::{Context, bail, ensure};
use foldhash::HashMap;

use super::dnssec::Signer;
use super::names::{Names, Role, ServiceName};
use super::served::Served;
use crate::config::{Config, Domain, Node, ServiceId};
use crate::zone::{self, Builder, End, Name, Type};

/// Of the records made from the config.
const GENERATED_TTL: u32 = 3600;
const ADDRESSES: [Type; 2] = [Type::A, Type::AAAA];

pub struct Authority {
    pub(super) zones: Vec<Served>,
    /// The place of `zone`, which has the services' own names.
    main: usize,
    /// Empty if there is only that one.
    by_origin: HashMap<Box<[u8]>, usize>,
    pub signer: Option<Signer>,
}

impl Authority {
    /// Reads the zone files. A zone without one gets its SOA and NS from the routers.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let signer = config.dns.dnssec.as_ref().map(|_| Signer::load(config)).transpose()?;
        let mut all: Vec<_> = config
            .extra_zones
            .iter()
            .map(|it| (&it.name, &it.file))
            .chain([(&config.zone, &config.zone_file)])
            .collect();
        // Children come first, since their parents delegate to them.
        all.sort_by_key(|(name, _)| Reverse(name.len()));
        let mut authority =
            Self { zones: Vec::new(), main: 0, by_origin: HashMap::default(), signer };
        for (domain, file) in all {
            let origin = name_of(domain)?;
            let builder = file.as_ref().map_or_else(
                || generated(config, &origin),
                |path| Ok(Builder::read(path, &origin)?),
            )?;
            let served = authority.complete(config, builder, &origin, *domain == config.zone)?;
            refuse_clashes(&served, config)?;
            authority.main =
                if *domain == config.zone { authority.zones.len() } else { authority.main };
            authority.by_origin.extend(
                (!config.extra_zones.is_empty())
                    .then(|| (origin.wire().into(), authority.zones.len())),
            );
            authority.zones.push(served);
        }
        Ok(authority)
    }

    pub(super) fn main(&self) -> &Served {
        &self.zones[self.main]
    }

    /// The narrowest zone that holds `name`. A zone's own DS is its parent's.
    pub(super) fn zone_of(&self, name: &Name, kind: Type) -> Option<&Served> {
        if self.by_origin.is_empty() {
            return Some(self.main()).filter(|it| name.is_within(it.zone.origin()));
        }
        let name = name.to_lowercase();
        let find =
            |skipped| name.suffixes().skip(skipped).find_map(|suffix| self.by_origin.get(suffix));
        find(usize::from(kind == Type::DS)).or_else(|| find(0)).map(|&at| &self.zones[at])
    }

    /// Whether the routers answer for `_acme-challenge` below `host` with no CNAME.
    pub fn answers_challenges(&self, host: &Domain) -> bool {
        let name = name_of(&host.child("_acme-challenge"));
        name.is_ok_and(|name| {
            self.zone_of(&name, Type::TXT).is_some_and(|served| served.made(&name).is_some())
        })
    }

    /// Adds what the config implies and the file leaves out.
    fn complete(
        &self,
        config: &Config,
        mut zone: Builder,
        origin: &Name,
        is_main: bool,
    ) -> anyhow::Result<Served> {
        let is_in_child = |name: &Name, others: &[Served]| {
            others.iter().any(|it| name.is_within(it.zone.origin()))
        };
        for (at, child) in self.zones.iter().map(|it| &it.zone).enumerate() {
            if child.origin().is_within(origin)
                && !is_in_child(child.origin(), &self.zones[at + 1..])
            {
                self.delegate(&mut zone, child)?;
            }
        }
        let mut names = if is_main { Names::new(config) } else { Names::default() };
        if is_main && config.routing.has_two_tiers {
            for router in config.routers.iter().filter(|router| router.region.is_some()) {
                let host = name_of(&config.zone.child(&router.name))?;
                if !zone.has(&host, &ADDRESSES) {
                    add_addresses(&mut zone, &host, router)?;
                }
            }
        }
        let is_free = |(name, _): &(Name, _)| {
            name.is_within(origin)
                && !is_in_child(name, &self.zones)
                && names.find(name, origin).is_none()
        };
        let wanted: Vec<_> =
            config.service_ids().flat_map(|id| placed_names(config, id)).filter(is_free).collect();
        wanted.iter().for_each(|(name, _)| zone.add_name(name));
        let zone = zone.finish()?;
        // A name that the file gives an address, makes an alias or delegates stays as the file has it.
        let is_left = |name: &Name, kind| matches!(zone.lookup(name, kind, |_| None::<()>), zone::Answer { links, end: End::NoData, .. } if links.is_empty());
        for (name, made) in wanted {
            if [Type::A, Type::AAAA, Type::TXT]
                .into_iter()
                .all(|kind| !made.role.makes(kind) || is_left(&name, kind))
            {
                names.placed.insert(name.wire().into(), made);
            }
        }
        Ok(Served { zone, names })
    }

    fn delegate(&self, parent: &mut Builder, child: &zone::Zone) -> Result<(), zone::Error> {
        let cut = child.origin();
        if let Some(servers) = child.get(cut, Type::NS).filter(|_| !parent.has(cut, &[Type::NS])) {
            servers
                .data()
                .try_for_each(|data| parent.add_wire(cut, servers.ttl(), Type::NS, data))?;
        }
        self.signer.iter().try_for_each(|signer| {
            parent.add_wire(cut, GENERATED_TTL.min(child.soa().ttl()), Type::DS, &signer.ds(cut))
        })
    }
}

pub(super) fn name_of(domain: &str) -> Result<Name, zone::Fault> {
    Name::parse(format!("{domain}.").as_bytes(), &Name::ROOT)
}

/// In the parent zone, so that a resolver can look it up while the service's own name servers are dead.
pub(super) fn standby_of(config: &Config, service: ServiceId) -> Option<Name> {
    name_of(&config.zone.child(&format!("{}-standby", config[service].name))).ok()
}

fn placed_names(config: &Config, service: ServiceId) -> impl Iterator<Item = (Name, ServiceName)> {
    let hosts = config[service].hostnames.iter().filter_map(|host| name_of(host).ok());
    let challenges = hosts
        .clone()
        .filter(|_| config.acme().is_some())
        .filter_map(|host| Some((host.child(b"_acme-challenge")?, Role::Challenge)));
    let standby = config
        .routing
        .has_two_tiers
        .then(|| Some((standby_of(config, service)?, Role::Standby)))
        .flatten();
    hosts
        .map(|host| (host, Role::Hostname))
        .chain(challenges)
        .chain(standby)
        .map(move |(name, role)| (name, ServiceName { service, role }))
}

fn refuse_clashes(Served { zone, names }: &Served, config: &Config) -> anyhow::Result<()> {
    if config.services.is_empty() {
        return Ok(());
    }
    if let Some(set) = zone
        .get(zone.origin(), Type::DNAME)
        .filter(|_| name_of(&config.zone).is_ok_and(|main| main == *zone.origin()))
    {
        bail!(set.error("a DNAME at the top of the zone would hide every service; remove it"));
    }
    for set in zone.sets() {
        let (owner, kind) = (set.owner(), set.kind());
        let own = names.find(&owner, zone.origin());
        let Some(ServiceName { service, role }) =
            own.or_else(|| names.placed.get(owner.wire()).copied())
        else {
            continue;
        };
        let service = &config[service];
        if own.is_some()
            && (role.makes(kind) || matches!(kind, Type::CNAME | Type::DNAME | Type::NS))
        {
            bail!(set.error(format!(
                "the {kind} record of {owner} clashes with a steered name of the service \
                 `{}`, which the router answers itself; remove the record, or rename one",
                service.name
            )));
        }
        if matches!(role, Role::Steered(_) | Role::Hostname)
            && !service.steering.overflow.is_empty()
        {
            bail!(set.error(format!(
                "`overflow` of the service `{}` would make {owner} a CNAME, which cannot stand beside its {kind} record; \
                 give this name a service of its own without `overflow`, whose rule may redirect to the other",
                service.name
            )));
        }
    }
    Ok(())
}

fn generated(config: &Config, origin: &Name) -> anyhow::Result<Builder> {
    ensure!(
        !config.routers.is_empty(),
        "{}: the zone has no name server; add a [[router]] with a `name` and `addresses`",
        config.path.display()
    );
    let (mut zone, is_main) =
        (Builder::new(origin, &config.path), *origin == name_of(&config.zone)?);
    for (at, router) in config.routers.iter().enumerate() {
        let host = config.zone.child(&router.name);
        let host = name_of(&host)
            .with_context(|| format!("{host}. is too long for DNS; shorten the router's name"))?;
        if at == 0 {
            // No server copies this zone, so the serial never has to move.
            zone.add(
                origin,
                GENERATED_TTL,
                Type::SOA,
                &format!("{host} hostmaster 1 2h 15m 2w 1m"),
            )?;
        }
        zone.add_wire(origin, GENERATED_TTL, Type::NS, host.wire())?;
        if is_main {
            add_addresses(&mut zone, &host, router)?;
        }
    }
    Ok(zone)
}

fn add_addresses(zone: &mut Builder, host: &Name, router: &Node) -> Result<(), zone::Error> {
    router.addresses.iter().try_for_each(|address| {
        zone.add(host, GENERATED_TTL, address_type(*address), &address.to_string())
    })
}

pub(super) fn address_type(address: IpAddr) -> Type {
    if address.is_ipv4() { Type::A } else { Type::AAAA }
}
