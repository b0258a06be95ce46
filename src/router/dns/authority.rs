//! The zone that the routers serve: static records, and the services' names among them.

use std::net::IpAddr;

use anyhow::{Context, ensure};
use smallvec::SmallVec;

use super::names::{Names, ServiceName};
use crate::config::Config;
use crate::zone::{self, Answer, Builder, End, Name, Type, Zone};

/// Of the records made from `[[router]]` entries.
const GENERATED_TTL: u32 = 3600;

pub struct Authority {
    pub(super) zone: Zone,
    names: Names,
}

impl Authority {
    /// Reads the zone file, or without one makes the SOA, NS and name servers' addresses.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let origin = Name::parse(format!("{}.", config.zone).as_bytes(), &Name::ROOT)?;
        let zone = match &config.zone_file {
            Some(path) => Zone::read(path, &origin)?,
            None => generated(config, &origin)?,
        };
        let authority = Self { zone, names: Names::new(config) };
        if !config.services.is_empty() {
            authority.refuse_clashes(config)?;
        }
        Ok(authority)
    }

    /// `name` is in lower case.
    pub(super) fn service_name(&self, name: &Name) -> Option<ServiceName> {
        self.names.find(name, self.zone.origin())
    }

    /// `name` is within the zone.
    pub(super) fn lookup(&self, name: &Name, kind: Type) -> Answer<'_, ServiceName> {
        // Nearly every query is for one of these, and no record that could hide one is let in.
        match self.service_name(&name.to_lowercase()) {
            Some(found) => {
                Answer { links: SmallVec::new(), name: name.clone(), end: End::Overlay(found) }
            }
            None => self.zone.lookup(name, kind, |name| self.service_name(name)),
        }
    }

    fn refuse_clashes(&self, config: &Config) -> Result<(), zone::Error> {
        if let Some(set) = self.zone.get(self.zone.origin(), Type::DNAME) {
            let cause = "a DNAME at the top of the zone would hide every service; remove it";
            return Err(set.error(cause));
        }
        for set in self.zone.sets() {
            let (owner, kind) = (set.owner(), set.kind());
            let Some(ServiceName { service, role }) = self.service_name(&owner) else { continue };
            if role.makes(kind) || matches!(kind, Type::CNAME | Type::DNAME | Type::NS) {
                return Err(set.error(format!(
                    "the {kind} record of {owner} clashes with a steered name of the service \
                     `{}`, which the router answers itself; remove the record, or rename one",
                    config[service].name
                )));
            }
        }
        Ok(())
    }
}

fn generated(config: &Config, origin: &Name) -> anyhow::Result<Zone> {
    ensure!(
        !config.routers.is_empty(),
        "{}: the zone has no name server; add a [[router]] with a `name` and `addresses`",
        config.path.display()
    );
    let mut zone = Builder::new(origin, &config.path);
    // No server copies this zone, so the serial never has to move.
    let soa = format!("{} hostmaster 1 2h 15m 2w 1m", config.routers[0].name);
    zone.add(origin, GENERATED_TTL, Type::SOA, &soa)?;
    for router in &config.routers {
        let host = origin.child(router.name.as_bytes()).with_context(|| {
            format!("{}.{origin} is too long for DNS; shorten the router's name", router.name)
        })?;
        zone.add(origin, GENERATED_TTL, Type::NS, &router.name)?;
        for address in &router.addresses {
            zone.add(&host, GENERATED_TTL, address_type(*address), &address.to_string())?;
        }
    }
    Ok(zone.finish()?)
}

pub(super) fn address_type(address: IpAddr) -> Type {
    if address.is_ipv4() { Type::A } else { Type::AAAA }
}
