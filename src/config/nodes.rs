//! `[[router]]`, `[[edge]]` and `[ports]`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;

use http::uri::PathAndQuery;

use super::Domain;
use super::access_log::AccessLog;
use super::cache::Cache;
use super::names::Roster;
use super::values::Bandwidth;
use super::{At, Fault, FromText, Name, RegionId, Table};

const MAX_ADDRESSES: usize = 16;
pub(super) const EDGE_ADMIN_PORT: u16 = 9181;

/// What routers and edges have in common.
#[derive(Debug, Clone, PartialEq)]
pub struct Node {
    pub name: Name,
    /// Published in DNS. Never empty.
    pub addresses: Vec<IpAddr>,
    pub listen: Vec<IpAddr>,
    pub admin: SocketAddr,
    pub ports: Ports,
}

impl Node {
    /// Where other nodes and the operator's commands reach it.
    pub fn peer_address(&self) -> SocketAddr {
        SocketAddr::new(self.addresses[0], self.ports.peer)
    }

    /// Its first address of the client's family, if it has one.
    pub fn address_for(&self, client: IpAddr) -> IpAddr {
        *self
            .addresses
            .iter()
            .find(|own| own.is_ipv4() == client.is_ipv4())
            .unwrap_or(&self.addresses[0])
    }

    /// Where a router reaches it as a client would.
    pub fn http_address(&self) -> SocketAddr {
        SocketAddr::new(self.addresses[0], self.ports.http)
    }

    fn read(
        table: &mut Table,
        ports: Ports,
        admin_port: u16,
        names: &mut Roster,
    ) -> Result<Self, Fault> {
        let name = names.add(table.required("name")?)?;
        let addresses = distinct(table.required("addresses")?)?;
        if addresses.is_empty() || addresses.iter().any(IpAddr::is_unspecified) {
            let fix = "list the addresses that clients reach it at; `listen` takes 0.0.0.0 and ::";
            return Err(table.fault("addresses", format!("`{name}` needs a real address"), fix));
        }
        let listen = distinct(table.list("listen")?)?;
        Ok(Self {
            name,
            listen: if listen.is_empty() { addresses.clone() } else { listen },
            addresses,
            admin: table.or("admin", (Ipv4Addr::LOCALHOST, admin_port).into())?,
            ports: table.table("ports", |table| Ports::read(table, ports))?,
        })
    }
}

fn distinct(addresses: Vec<At<IpAddr>>) -> Result<Vec<IpAddr>, Fault> {
    let mut seen = Vec::new();
    for address in addresses {
        if seen.contains(&address.value) {
            return Err(address.fault("this address is listed twice", "remove one"));
        }
        if seen.len() == MAX_ADDRESSES {
            return Err(
                address.fault("too many addresses", format!("list at most {MAX_ADDRESSES}"))
            );
        }
        seen.push(address.value);
    }
    Ok(seen)
}

#[derive(Debug, Clone)]
pub struct Router {
    pub node: Node,
    /// Whose resolvers are referred to it, under two tiers.
    pub region: Option<RegionId>,
}

impl Router {
    pub(super) fn read(
        table: &mut Table,
        ports: Ports,
        names: &mut Roster,
        regions: &Roster,
    ) -> Result<Self, Fault> {
        Ok(Self {
            node: Node::read(table, ports, 9180, names)?,
            region: table.optional("region")?.map(|name| regions.region(&name)).transpose()?,
        })
    }
}

impl Deref for Router {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

#[derive(Debug, Clone)]
pub struct Edge {
    pub node: Node,
    pub region: RegionId,
    /// From 1 to 1000.
    pub weight: u32,
    /// Requests a second at which it is full.
    pub capacity: Option<u32>,
    /// Bytes a second at which it is full.
    pub bandwidth: Option<u64>,
    pub probe: Probe,
    /// The `Host` of that probe, in place of the address.
    pub probe_host: Option<Domain>,
    pub cache: Cache,
    pub access_log: Option<AccessLog>,
}

impl Edge {
    /// Whether it runs Waypost, and so reports its load, follows purges and serves peers.
    pub fn is_waypost(&self) -> bool {
        self.probe == Probe::Report
    }

    pub(super) fn read(
        table: &mut Table,
        ports: Ports,
        names: &mut Roster,
        regions: &Roster,
    ) -> Result<Self, Fault> {
        let node = Node::read(table, ports, EDGE_ADMIN_PORT, names)?;
        if is_reserved(&node.name) {
            let problem = format!("an edge cannot be named `{}`", node.name);
            let fix =
                "`go` and `a<N>` are names of every service; choose another, such as \"fra1\"";
            return Err(table.fault("name", problem, fix));
        }
        Self::read_rest(table, node, regions)
    }

    pub(super) fn read_rest(
        table: &mut Table,
        node: Node,
        regions: &Roster,
    ) -> Result<Self, Fault> {
        let (probe, probe_host) =
            (table.or("probe", Probe::Report)?, table.optional("probe_host")?);
        if probe_host.is_some() && !matches!(probe, Probe::Get(_)) {
            return Err(table.fault(
                "probe_host",
                "only a probe with a path has a `Host`",
                "add `probe = \"/path\"`, or remove this",
            ));
        }
        Ok(Self {
            node,
            region: regions.region(&table.required("region")?)?,
            weight: table.within("weight", 1..=1000)?.unwrap_or(1),
            capacity: table.within("capacity", 1..=1_000_000_000)?,
            bandwidth: table.optional("bandwidth")?.map(|Bandwidth(bytes)| bytes),
            probe,
            probe_host,
            cache: table.table("cache", Cache::read)?,
            access_log: table.optional_table("access_log", AccessLog::read)?,
        })
    }
}

pub(super) fn is_reserved(name: &str) -> bool {
    name == "go"
        || name.strip_prefix('a').is_some_and(|digits| {
            !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit())
        })
}

impl Deref for Edge {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

/// How routers find out whether an edge is up.
#[derive(Debug, Clone, PartialEq)]
pub enum Probe {
    /// It is Waypost, and reports on its peer port.
    Report,
    /// It is another cache, and answers this GET.
    Get(PathAndQuery),
    /// It is another cache, and counts as always up.
    None,
}

impl FromText for Probe {
    const KIND: &'static str = "a path or \"none\"";
    const FIX: &'static str = "write it like \"/healthz\"; leave `probe` out for a Waypost edge";

    fn from_text(text: &str) -> Option<Self> {
        if text.eq_ignore_ascii_case("none") {
            return Some(Self::None);
        }
        text.parse().ok().filter(|_| text.starts_with('/')).map(Self::Get)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ports {
    pub dns: u16,
    pub dot: u16,
    pub http: u16,
    pub https: u16,
    pub peer: u16,
    pub dht: u16,
    pub proxy: u16,
    pub icp: u16,
    pub htcp: u16,
}

impl Ports {
    pub const DEFAULT: Self = Self {
        dns: 53,
        dot: 853,
        http: 80,
        https: 443,
        peer: 7400,
        dht: 7401,
        proxy: 3128,
        icp: 3130,
        htcp: 4827,
    };

    pub(super) fn read(table: &mut Table, defaults: Self) -> Result<Self, Fault> {
        let mut port = |key, default| Ok(table.within(key, 1..=u16::MAX)?.unwrap_or(default));
        Ok(Self {
            dns: port("dns", defaults.dns)?,
            dot: port("dot", defaults.dot)?,
            http: port("http", defaults.http)?,
            https: port("https", defaults.https)?,
            peer: port("peer", defaults.peer)?,
            dht: port("dht", defaults.dht)?,
            proxy: port("proxy", defaults.proxy)?,
            icp: port("icp", defaults.icp)?,
            htcp: port("htcp", defaults.htcp)?,
        })
    }
}
