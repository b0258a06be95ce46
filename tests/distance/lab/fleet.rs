//! Routers, edges and origins in a network's sites, on the default ports.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use tempfile::TempDir;

use super::network::Network;
use super::objects::{Object, Size, download, origin};
use crate::support::{Fetch, Metrics, Origin, Output, Process, Reply, Signal, ZONE, eventually};

const ADMIN: u16 = 9180;
/// What edges get to measure each other and open connections. No metric says when they have.
const SETTLING: Duration = Duration::from_secs(5);

/// Describe the fleet, then start it.
pub struct Fleet {
    // First, so that processes end before their folder and network go.
    running: BTreeMap<&'static str, Process>,
    nodes: Vec<Node>,
    origins: BTreeMap<&'static str, Origin>,
    tables: String,
    folder: TempDir,
    pub binary: PathBuf,
    pub network: Network,
}

pub struct Node {
    pub name: &'static str,
    pub site: &'static str,
    /// `None` for a router.
    pub region: Option<&'static str>,
    pub ip: IpAddr,
}

impl Node {
    fn role(&self) -> &'static str {
        if self.region.is_some() { "edge" } else { "router" }
    }
}

impl Fleet {
    pub const DNS: u16 = 53;
    pub const HTTP: u16 = 80;

    pub fn new(network: Network) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("fleet.secret"), "0123456789abcdef".repeat(2)).unwrap();
        Self {
            running: BTreeMap::new(),
            nodes: Vec::new(),
            origins: BTreeMap::new(),
            tables: String::new(),
            folder,
            binary: env!("CARGO_BIN_EXE_waypost").into(),
            network,
        }
    }

    /// Whole tables, such as `[peering]` with its keys.
    pub fn tables(&mut self, text: &str) -> &mut Self {
        self.tables += &format!("{text}\n\n");
        self
    }

    /// A region that lists the network of the site of the same name, and has these edges there.
    pub fn region(&mut self, name: &'static str, edges: &[&'static str]) -> &mut Self {
        let network = self.network[name].network;
        self.tables(&format!("[[region]]\nname = '{name}'\nnetworks = ['{network}']"));
        edges.iter().fold(self, |fleet, edge| fleet.edge(edge, name, name))
    }

    pub fn edge(
        &mut self,
        name: &'static str,
        region: &'static str,
        site: &'static str,
    ) -> &mut Self {
        self.add(name, site, Some(region))
    }

    pub fn router(&mut self, name: &'static str, site: &'static str) -> &mut Self {
        self.add(name, site, None)
    }

    fn add(
        &mut self,
        name: &'static str,
        site: &'static str,
        region: Option<&'static str>,
    ) -> &mut Self {
        let ip = self.network[site].host(10 + self.nodes.len() as u8).into();
        let node = Node { name, site, region, ip };
        let role = node.role();
        self.nodes.push(node);
        let region = region.map(|region| format!("region = '{region}'")).unwrap_or_default();
        self.tables(&format!(
            "[[{role}]]\nname = '{name}'\naddresses = ['{ip}']\nadmin = '{ip}:{ADMIN}'\n{region}"
        ))
    }

    /// Starts an origin of its own for it, in `site`. `keys` is more TOML for its entry.
    pub async fn service(&mut self, name: &'static str, site: &str, keys: &str) {
        let site = &self.network[site];
        let address = (site.host(100 + self.origins.len() as u8), Self::HTTP).into();
        self.origins.insert(name, origin(site, address).await);
        self.tables(&format!("[[service]]\nname = '{name}'\norigin = 'http://{address}'\n{keys}"));
    }

    /// Starts every node that is not running, and waits until all listen. Edges go first, or
    /// a router might hold them to be down.
    pub async fn start(&mut self) {
        let config = format!("zone = '{ZONE}'\nsecret_file = 'fleet.secret'\n\n{}", self.tables);
        std::fs::write(self.path("cdn.toml"), config).unwrap();
        for role in ["edge", "router"] {
            let idle = |node: &&Node| node.role() == role && !self.running.contains_key(node.name);
            let names: Vec<_> = self.nodes.iter().filter(idle).map(|node| node.name).collect();
            for &name in &names {
                let arguments = [role, "--name", name, "-c", &self.path("cdn.toml")];
                let log = PathBuf::from(self.path(&format!("{name}.log")));
                let process =
                    self.network[self.node(name).site].spawn(&self.binary, &arguments, &log);
                self.running.insert(name, process);
            }
            for name in names {
                self.listening(name).await;
            }
        }
    }

    async fn listening(&mut self, name: &str) {
        let listens = async || {
            assert!(self.running.get_mut(name).unwrap().is_running(), "{name} exited");
            self.admin(name, "/healthz").await.is_ok()
        };
        eventually(&format!("{name} listens"), listens).await;
    }

    /// Gives every edge time to learn about its peers, and a few misses to learn about origins.
    pub async fn settle(&self) {
        let misses = self.edges().map(async |edge| {
            for &service in self.origins.keys() {
                for _ in 0..3 {
                    let object = self.object(service, Size::Small, edge.name).await;
                    self.get(edge.name, &object).await;
                }
            }
        });
        tokio::join!(join_all(misses), tokio::time::sleep(SETTLING));
    }

    /// With SIGTERM.
    pub async fn stop(&mut self, name: &str) {
        let mut process = self.running.remove(name).expect("a running node");
        process.signal(Signal::SIGTERM);
        assert!(process.exit().await.success(), "{name} did not exit cleanly");
    }

    /// With SIGKILL.
    pub fn kill(&mut self, name: &str) {
        self.running.remove(name).expect("a running node");
    }

    /// A path in the config's folder.
    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder.path().display())
    }

    pub fn node(&self, name: &str) -> &Node {
        self.nodes.iter().find(|node| node.name == name).expect("a node of that name")
    }

    pub fn edge_at(&self, ip: IpAddr) -> &Node {
        self.edges().find(|edge| edge.ip == ip).expect("an edge at that address")
    }

    fn edges(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.region.is_some())
    }

    fn first_router(&self) -> &Node {
        self.nodes.iter().find(|node| node.region.is_none()).expect("a router")
    }

    pub fn origin(&self, service: &str) -> &Origin {
        &self.origins[service]
    }

    /// A new object for which `home` is first in its region.
    pub async fn object(&self, service: &'static str, size: Size, home: &str) -> Object {
        let region = self.node(home).region.expect("an edge");
        for _ in 0..1000 {
            let object = Object::new(service, size);
            if self.home(region, &object).await == home {
                return object;
            }
        }
        panic!("no key has its home at {home}");
    }

    pub async fn home(&self, region: &str, object: &Object) -> &'static str {
        let router = self.first_router();
        let query = format!("/api/explain?url=http://{}{}", router.ip, object.public_path());
        let explanation = self.admin(router.name, &query).await.unwrap().json();
        let mut ranked = explanation["edges"].as_array().expect("edges").iter();
        let home = ranked.find(|edge| edge["region"] == region).expect("an edge in the region");
        self.node(home["edge"].as_str().unwrap()).name
    }

    pub fn fetch(&self, node: &str, object: &Object) -> Fetch {
        Fetch::new((self.node(node).ip, Self::HTTP).into(), &object.public_path())
    }

    /// Downloads the object from a client beside the edge.
    pub async fn try_get(&self, edge: &str, object: &Object) -> Result<()> {
        download(&self.network[self.node(edge).site], self.fetch(edge, object), object.size).await
    }

    pub async fn get(&self, edge: &str, object: &Object) {
        let outcome = self.try_get(edge, object).await;
        outcome.unwrap_or_else(|error| panic!("{} at {edge}: {error:#}", object.public_path()));
    }

    async fn admin(&self, node: &str, path: &str) -> Result<Reply> {
        let node = self.node(node);
        let fetch = Fetch::new(SocketAddr::new(node.ip, ADMIN), path);
        self.network[node.site].within(fetch.try_send()).await
    }

    pub async fn metrics(&self, node: &str) -> Metrics {
        Metrics(self.admin(node, "/metrics").await.unwrap().text())
    }

    /// The requests that one kind of upstream has answered for an edge.
    pub async fn answered(&self, edge: &str, upstream: &str) -> usize {
        let labels = [("upstream", upstream), ("outcome", "answered")];
        self.metrics(edge).await.sum("waypost_upstream_requests_total", &labels) as usize
    }

    /// The nodes that a router does not hold to be up.
    pub async fn down(&self, router: &str) -> Vec<String> {
        let status = self.admin(router, "/api/status").await.unwrap().json();
        let nodes =
            ["routers", "edges"].into_iter().flat_map(|key| status[key].as_array().unwrap());
        let down = nodes.filter(|node| node["state"] != "up");
        down.map(|node| node["name"].as_str().unwrap().into()).collect()
    }

    /// Runs `waypost status` beside the first router.
    pub async fn status(&self) -> Output {
        let site = &self.network[self.first_router().site];
        site.run(&self.binary, &["status", "-c", &self.path("cdn.toml")]).await
    }
}
