//! `[[sibling]]`: a cache of another make.

use std::net::{IpAddr, SocketAddr};

use super::names::Roster;
use super::nodes::Ports;
use super::{Fault, Name, RegionId, Table};

/// Every miss of a region asks all its siblings.
const MAX_IN_REGION: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub struct Sibling {
    pub name: Name,
    pub region: RegionId,
    /// Its proxy port.
    pub http: SocketAddr,
    pub ask: Ask,
    /// It may be sent misses.
    pub parent: bool,
}

/// How to learn what it holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ask {
    Icp(SocketAddr),
    Htcp(SocketAddr),
    Digest,
    /// It is only a parent, or only sends purges.
    Never,
}

impl Sibling {
    pub(super) fn read_all(top: &mut Table, regions: &Roster) -> Result<Vec<Self>, Fault> {
        let (mut names, mut listed) = (Roster::default(), Vec::new());
        top.tables("sibling", |table| {
            let sibling = Self::read(table, &mut names, regions)?;
            listed.push(sibling.region);
            if listed.iter().filter(|region| **region == sibling.region).count() > MAX_IN_REGION {
                return Err(table.fault(
                    "region",
                    "too many siblings",
                    format!("list at most {MAX_IN_REGION} in a region"),
                ));
            }
            Ok(sibling)
        })
    }

    fn read(table: &mut Table, names: &mut Roster, regions: &Roster) -> Result<Self, Fault> {
        let name = names.add(table.required("name")?)?;
        let address = table.required::<IpAddr>("address")?.to_canonical();
        let port = table.within("port", 1..=u16::MAX)?;
        let at = |usual| SocketAddr::new(address, port.unwrap_or(usual));
        let (icp, htcp) = (Ask::Icp(at(Ports::DEFAULT.icp)), Ask::Htcp(at(Ports::DEFAULT.htcp)));
        let ask = table
            .choice(
                "ask",
                &[("icp", icp), ("htcp", htcp), ("digest", Ask::Digest), ("none", Ask::Never)],
            )?
            .unwrap_or(icp);
        let http_port = table.within("http_port", 1..=u16::MAX)?.unwrap_or(Ports::DEFAULT.proxy);
        Ok(Self {
            name,
            region: regions.region(&table.required("region")?)?,
            http: SocketAddr::new(address, http_port),
            ask,
            parent: table.or("parent", false)?,
        })
    }
}
