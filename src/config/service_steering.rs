//! A service's keys for where its clients are sent.

use super::names::Roster;
use super::{At, Domain, Fault, Name, RegionId, Table};

const MAX_OVERFLOW: usize = 8;

#[derive(Debug, Clone, Default)]
pub struct ServiceSteering {
    /// `None` is all.
    pub regions: Option<Vec<RegionId>>,
    pub dns_ttl: Option<u32>,
    pub overflow: Vec<Overflow>,
}

/// Another CDN.
#[derive(Debug, Clone)]
pub struct Overflow {
    pub name: Name,
    pub host: Domain,
    /// Of the keys, however idle the edges are.
    pub share: f64,
}

impl ServiceSteering {
    pub(super) fn read(table: &mut Table, roster: &Roster) -> Result<Self, Fault> {
        let names = table.optional::<Vec<At<Name>>>("regions")?;
        if names.as_ref().is_some_and(Vec::is_empty) {
            return Err(table.fault(
                "regions",
                "no edge could serve it",
                "list a region, or remove `regions`",
            ));
        }
        let mut others = Roster::default();
        let overflow = table.tables("overflow", |table| {
            let (name, host): (_, Domain) =
                (others.add(table.required("name")?)?, table.required("host")?);
            if host.is_empty() || host.contains('*') {
                return Err(table.fault(
                    "host",
                    "expected a host name",
                    "write the one that the other CDN has given you",
                ));
            }
            Ok(Overflow { name, host, share: table.within("share", 0.0..=1.0)?.unwrap_or(0.0) })
        })?;
        if overflow.len() > MAX_OVERFLOW
            || overflow.iter().map(|it| it.share).sum::<f64>() > 1.0 + 1e-9
        {
            return Err(table.fault(
                "overflow",
                "this is too much overflow",
                format!("list at most {MAX_OVERFLOW}, with shares that add up to 1 at most"),
            ));
        }
        Ok(Self {
            regions: names
                .map(|names| names.iter().map(|name| roster.region(name)).collect())
                .transpose()?,
            dns_ttl: table.within("dns_ttl", 0..=86_400)?,
            overflow,
        })
    }

    pub fn allows(&self, region: RegionId) -> bool {
        self.regions.as_ref().is_none_or(|regions| regions.contains(&region))
    }
}
