//! What `waypost check` says of a zone: the records for its parent, and what looks like a mistake.

use std::net::IpAddr;

use super::Authority;
use super::authority::address_type;
use crate::config::Config;
use crate::zone::{End, Name, RecordSet, Type};

/// Of those about single records. A generated zone can repeat one mistake a million times.
const MAX_RECORD_WARNINGS: usize = 20;

impl Authority {
    /// The NS and glue records to add to the parent zone, as lines of a zone file.
    pub fn delegation(&self) -> Vec<String> {
        let Some(servers) = self.name_servers() else { return Vec::new() };
        let (origin, ttl) = (self.zone.origin(), servers.ttl());
        let glue = servers.targets().flat_map(|host| {
            let addresses = self.addresses(&host).into_iter();
            addresses.map(move |ip| format!("{host} {ttl} IN {} {ip}", address_type(ip)))
        });
        servers.targets().map(|host| format!("{origin} {ttl} IN NS {host}")).chain(glue).collect()
    }

    /// What is served as written, but is unlikely to be meant. Each says what to do.
    pub fn warnings(&self, config: &Config) -> Vec<String> {
        let mut warnings = self.name_server_warnings(config);
        for host in config.services.iter().flat_map(|service| &service.hostnames) {
            let Ok(name) = Name::parse(host.as_bytes(), &Name::ROOT) else { continue };
            if name.is_within(self.zone.origin()) && self.has_no_address(&name) {
                warnings.push(format!(
                    "{host} is in `hostnames` and in this zone, but has no address; add a CNAME \
                     from it to its service in the zone file"
                ));
            }
        }
        let doubts = self.zone.sets().filter_map(|set| Some(set.error(self.doubt(set)?)));
        warnings.extend(doubts.take(MAX_RECORD_WARNINGS).map(|doubt| doubt.to_string()));
        warnings
    }

    fn name_server_warnings(&self, config: &Config) -> Vec<String> {
        let Some(servers) = self.name_servers() else { return Vec::new() };
        let (inside, outside): (Vec<_>, Vec<_>) =
            servers.targets().partition(|host| host.is_within(self.zone.origin()));
        let mut causes = Vec::new();
        let mut published = Vec::new();
        for host in &inside {
            let addresses = self.addresses(host);
            if addresses.is_empty() {
                causes.push(format!("the name server {host} has no A or AAAA record; add one"));
            }
            let foreign = |ip: &&IpAddr| !config.routers.iter().any(|r| r.addresses.contains(ip));
            causes.extend(addresses.iter().filter(foreign).map(|ip| {
                format!(
                    "the name server {host} is at {ip}, which is no router's address; only routers \
                     can answer for services, so correct the record or `addresses`"
                )
            }));
            published.extend(addresses);
        }
        for router in config.routers.iter().filter(|_| outside.is_empty()) {
            if !router.addresses.iter().any(|address| published.contains(address)) {
                causes.push(format!(
                    "no NS record leads to the router `{}`, so resolvers will not ask it; add one",
                    router.name
                ));
            }
        }
        causes.into_iter().map(|cause| servers.error(cause).to_string()).collect()
    }

    fn doubt(&self, set: RecordSet<'_>) -> Option<String> {
        let (origin, owner, kind) = (self.zone.origin(), set.owner(), set.kind());
        let doubled = origin.moved(&Name::ROOT, origin).filter(|doubled| doubled != origin);
        let names = || set.targets().chain([owner.clone()]);
        if let Some(name) =
            doubled.and_then(|doubled| names().find(|name| name.is_within(&doubled)))
        {
            return Some(format!("{name} has the zone's name twice; is a final dot missing?"));
        }
        let is_foreign = |name: &Name| !name.labels().all(<[u8]>::is_ascii);
        // Service discovery (RFC 6763) is the one use of DNS with names in UTF-8.
        if !matches!(kind, Type::PTR | Type::SRV | Type::TXT)
            && let Some(name) = names().find(is_foreign)
        {
            return Some(format!(
                "{name} is not ASCII, so no client will ask for it; write its xn-- form, or \
                 remove the invisible character"
            ));
        }
        if kind == Type::DNSKEY && owner == *origin {
            let advice = "answers carry no signatures; remove the zone's DS record from its parent";
            return Some(format!("the zone has a DNSKEY, but {advice}"));
        }
        let hides = |ancestor: Name| {
            let is_glue = matches!(kind, Type::A | Type::AAAA);
            let at_cut =
                ancestor == owner && matches!(kind, Type::NS | Type::DS | Type::NSEC | Type::RRSIG);
            let cut = self.zone.get(&ancestor, Type::NS);
            let cut = cut.filter(|_| ancestor != *origin && !is_glue && !at_cut);
            cut.or_else(|| self.zone.get(&ancestor, Type::DNAME).filter(|_| ancestor != owner))
        };
        let ancestors = owner.suffixes().take_while(|name| name.len() >= origin.wire().len());
        let cover = ancestors.filter_map(Name::from_wire).find_map(hides)?;
        Some(format!(
            "the {kind} record of {owner} is never served, because the {} of {} hides it; remove one",
            cover.kind(),
            cover.owner()
        ))
    }

    fn name_servers(&self) -> Option<RecordSet<'_>> {
        self.zone.get(self.zone.origin(), Type::NS)
    }

    fn has_no_address(&self, name: &Name) -> bool {
        let lacks = |kind| matches!(self.lookup(name, kind).end, End::NoName | End::NoData);
        lacks(Type::A) && lacks(Type::AAAA)
    }

    fn addresses(&self, host: &Name) -> Vec<IpAddr> {
        let read = |data: &[u8]| {
            let v4 = <[u8; 4]>::try_from(data).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(data).map(IpAddr::from)).ok()
        };
        self.zone.addresses(host).flat_map(RecordSet::data).filter_map(read).collect()
    }
}
