//! What `waypost check` says of a zone: the records for its parent, and what looks like a mistake.

use std::net::IpAddr;

use super::Authority;
use super::authority::address_type;
use super::authority::name_of;
use super::doubts::doubt;
use super::served::Served;
use crate::config::Config;
use crate::zone::{Name, RecordSet, Type};

/// Of those about single records. A generated zone can repeat one mistake a million times.
const MAX_RECORD_WARNINGS: usize = 20;

impl Authority {
    /// The NS, glue and DS records to add to the parent zones, as lines of a zone file.
    pub fn delegation(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let has_own_parent = |it: &&Served| {
            self.zone_of(it.zone.origin(), Type::DS)
                .is_some_and(|parent| !std::ptr::eq(parent, *it))
        };
        for served in self.zones.iter().filter(|it| !has_own_parent(it)) {
            let Some(servers) = name_servers(served) else { continue };
            let (origin, ttl) = (served.zone.origin(), servers.ttl());
            lines.extend(servers.targets().map(|host| format!("{origin} {ttl} IN NS {host}")));
            for host in servers.targets().filter(|host| host.is_within(origin)) {
                lines.extend(
                    self.addresses(&host)
                        .into_iter()
                        .map(|ip| format!("{host} {ttl} IN {} {ip}", address_type(ip))),
                );
            }
            lines.extend(
                self.signer
                    .iter()
                    .map(|signer| format!("{origin} {ttl} IN DS {}", signer.ds_text(origin))),
            );
        }
        lines
    }

    /// What is served as written, but is unlikely to be meant. Each says what to do.
    pub fn warnings(&self, config: &Config) -> Vec<String> {
        let mut warnings = Vec::new();
        for served in &self.zones {
            warnings.extend(self.name_server_warnings(served, config));
            warnings.extend(served.zone.warnings().iter().map(ToString::to_string));
            let doubts = served
                .zone
                .sets()
                .filter_map(|set| Some(set.error(doubt(served, set, self.signer.is_some())?)));
            warnings.extend(doubts.take(MAX_RECORD_WARNINGS).map(|doubt| doubt.to_string()));
        }
        for host in config.services.iter().flat_map(|service| &service.hostnames) {
            let Ok(name) = name_of(host) else { continue };
            let Some(served) = self.zone_of(&name, Type::A) else { continue };
            if let Some(set) = served.zone.addresses(&name).next() {
                warnings.push(set.error(format!("{host} is in `hostnames`, but this record keeps it from being steered; remove the record")).to_string());
            }
        }
        warnings
    }

    fn name_server_warnings(&self, served: &Served, config: &Config) -> Vec<String> {
        let Some(servers) = name_servers(served) else { return Vec::new() };
        let (inside, outside): (Vec<_>, Vec<_>) =
            servers.targets().partition(|host| self.zone_of(host, Type::A).is_some());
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

    fn addresses(&self, host: &Name) -> Vec<IpAddr> {
        let read = |data: &[u8]| {
            let v4 = <[u8; 4]>::try_from(data).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(data).map(IpAddr::from)).ok()
        };
        self.zone_of(host, Type::A)
            .into_iter()
            .flat_map(|it| it.zone.addresses(host))
            .flat_map(RecordSet::data)
            .filter_map(read)
            .collect()
    }
}

fn name_servers(served: &Served) -> Option<RecordSet<'_>> {
    served.zone.get(served.zone.origin(), Type::NS)
}
