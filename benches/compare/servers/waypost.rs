//! Waypost, with its defaults: metrics, the load filter, the disk and peer fill are all on.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};

use super::{Certificate, Nameserver, Proxy, Web, nameservers};
use crate::client::{Endpoint, REDIRECT_HOST};
use crate::dns::{self, EDGES_PER_REGION, REGIONS};
use crate::lab::{DNS, HTTP, HTTPS, ICP, Lab, PROXY};
use crate::process::Process;
use crate::race::Entrant;

const ADMIN: u16 = 14_180;
/// With a capacity the load filter runs. This one is too high for it to move any request.
const CAPACITY: u32 = 10_000_000;

/// A config file with one router, and the addresses of its nodes.
pub struct Fleet<'a> {
    lab: &'a Lab,
    config: String,
    pub router: Ipv4Addr,
    pub edges: Vec<Ipv4Addr>,
    /// What the nodes run under, such as `nice`.
    pub wrapper: &'a [&'a str],
}

impl<'a> Fleet<'a> {
    /// A router for the 32 edges of the DNS work, which do not run.
    pub fn routing(lab: &'a Lab) -> Result<Self> {
        Self::routing_with(lab, "")
    }

    pub fn routing_with(lab: &'a Lab, tables: &str) -> Result<Self> {
        let mut tables = tables.to_owned();
        for region in 0..REGIONS {
            let networks = dns::network(region);
            tables += &format!("[[region]]\nname = 'r{region}'\nnetworks = ['{networks}']\n");
            for number in 0..EDGES_PER_REGION {
                let name = format!("e{}", region * EDGES_PER_REGION + number);
                tables += &edge(&name, region, dns::edge(lab, region, number), "probe = 'none'");
            }
        }
        Self::write(lab, lab.address(HTTP), &tables, Vec::new())
    }

    /// A region of edges, each with `cache`. `tables` are added to the file.
    pub fn caching(
        lab: &'a Lab,
        proxy: &Proxy,
        edges: usize,
        cache: &str,
        tables: &str,
    ) -> Result<Self> {
        let edges: Vec<_> = (0..edges).map(|_| lab.host()).collect();
        let mut tables = format!("{tables}\n[[region]]\nname = 'r0'\n");
        for (number, host) in edges.iter().enumerate() {
            let keys = format!("admin = '{host}:{ADMIN}'\ncache = {cache}");
            tables += &edge(&format!("e{number}"), 0, *host, &keys);
        }
        if let Some(Certificate { cert, key, .. }) = &proxy.tls {
            tables += &format!("[[tls.certificates]]\ncert = '{cert}'\nkey = '{key}'\n");
        }
        Self::write(lab, proxy.origin, &tables, edges)
    }

    /// Changes the config file.
    pub fn replace(&self, old: &str, new: &str) -> Result<()> {
        Ok(std::fs::write(&self.config, std::fs::read_to_string(&self.config)?.replace(old, new))?)
    }

    pub fn start_router(&self) -> Result<Process> {
        self.start("router", "ns1", self.router)
    }

    pub fn start_edge(&self, number: usize) -> Result<Process> {
        self.start("edge", &format!("e{number}"), self.edges[number])
    }

    /// The router, and then each edge.
    pub fn start_all(&self) -> Result<Vec<Process>> {
        let edges = (0..self.edges.len()).map(|number| self.start_edge(number));
        [self.start_router()].into_iter().chain(edges).collect()
    }

    /// The value of one series on a node.
    pub fn metric(&self, node: Ipv4Addr, series: &str) -> Result<f64> {
        let page = admin(node).page("/metrics")?;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok());
        value.with_context(|| format!("{node} reports no {series}"))
    }

    fn write(lab: &'a Lab, origin: SocketAddr, tables: &str, edges: Vec<Ipv4Addr>) -> Result<Self> {
        let router = lab.host();
        let config = format!(
            "zone = 'cdn.test'
            secret_file = 'secret'
            ports = {{ dns = {DNS}, http = {HTTP}, https = {HTTPS}, peer = 14400, dht = 14401, proxy = {PROXY}, icp = {ICP}, htcp = 14827 }}
            [[router]]
            name = 'ns1'
            addresses = ['{router}']
            admin = '{router}:{ADMIN}'
            [[service]]
            name = 'static'
            origin = 'http://{origin}'
            {tables}"
        );
        lab.write(&format!("{router}/secret"), format!("{:032x}", fastrand::u128(..)))?;
        let config = lab.write(&format!("{router}/cdn.toml"), config)?;
        Ok(Self { lab, config, router, edges, wrapper: &[] })
    }

    fn start(&self, role: &str, name: &str, host: Ipv4Addr) -> Result<Process> {
        let program = self.lab.options.waypost.to_string_lossy();
        let command =
            [self.wrapper, &[&program, role, "--name", name, "-c", &self.config]].concat();
        self.lab.serve(name, &command)?.ready(|| admin(host).page("/readyz"))
    }
}

pub fn nameserver(lab: &Lab) -> Result<Entrant<Nameserver>> {
    nameserver_with(lab, "Waypost", "")
}

pub fn nameserver_with(lab: &Lab, name: &'static str, tables: &str) -> Result<Entrant<Nameserver>> {
    let fleet = Fleet::routing_with(lab, tables)?;
    let at = Nameserver { address: (fleet.router, DNS).into(), steers: true };
    nameservers::answering(lab, name, fleet.start_router()?, at)
}

pub fn redirector(lab: &Lab) -> Result<Web> {
    let fleet = Fleet::routing(lab)?;
    let at = Endpoint { host: REDIRECT_HOST, ..Endpoint::plain((fleet.router, HTTP).into()) };
    Ok(Web { name: "Waypost", processes: fleet.start_all()?, at: vec![at] })
}

/// The router is charged too, as edges are not run without one.
pub fn cache(lab: &Lab, proxy: &Proxy, edges: usize, cache: &str) -> Result<Web> {
    cache_with(lab, proxy, edges, cache, "")
}

/// `keys` continue the service's table.
pub fn cache_with(lab: &Lab, proxy: &Proxy, edges: usize, cache: &str, keys: &str) -> Result<Web> {
    let fleet = Fleet::caching(lab, proxy, edges, cache, keys)?;
    let at = fleet.edges.iter().map(|&host| proxy.endpoint(host)).collect();
    Ok(Web { name: "Waypost", processes: fleet.start_all()?, at })
}

fn edge(name: &str, region: u8, host: Ipv4Addr, keys: &str) -> String {
    format!(
        "[[edge]]
        name = '{name}'
        region = 'r{region}'
        addresses = ['{host}']
        capacity = {CAPACITY}
        {keys}\n"
    )
}

fn admin(host: Ipv4Addr) -> Endpoint {
    Endpoint::plain((host, ADMIN).into())
}
