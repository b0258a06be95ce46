//! A config file, and the processes of its nodes.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use futures_util::future::join_all;
use tempfile::TempDir;

use super::{Fetch, Metrics, Network, Output, Process, Signal, eventually, run, waypost};

pub const ZONE: &str = "cdn.test";
const SECRET: &str = "0123456789abcdef0123456789abcdef";

/// Describe the fleet, then start it. Each `keys` argument is TOML for that entry.
pub struct Cdn {
    // First, so that processes end before their folder and network go.
    running: BTreeMap<String, Process>,
    nodes: Vec<Node>,
    top: String,
    tables: String,
    folder: TempDir,
    pub network: Network,
}

struct Node {
    name: String,
    role: &'static str,
}

impl Cdn {
    pub const DNS: u16 = 14_053;
    pub const DOT: u16 = 14_853;
    pub const HTTP: u16 = 14_080;
    pub const HTTPS: u16 = 14_443;
    pub const PEER: u16 = 14_400;
    pub const DHT: u16 = 14_401;
    pub const PROXY: u16 = 14_128;
    pub const ICP: u16 = 14_130;
    pub const HTCP: u16 = 14_827;
    pub const ADMIN: u16 = 14_180;

    pub fn new() -> Self {
        let cdn = Self {
            running: BTreeMap::new(),
            nodes: Vec::new(),
            top: format!("zone = \"{ZONE}\"\nsecret_file = \"fleet.secret\"\n"),
            tables: format!(
                "[ports]\ndot = {}\ndns = {}\nhttp = {}\nhttps = {}\npeer = {}\ndht = {}\nproxy = {}\nicp = {}\nhtcp = {}\n",
                Self::DOT,
                Self::DNS,
                Self::HTTP,
                Self::HTTPS,
                Self::PEER,
                Self::DHT,
                Self::PROXY,
                Self::ICP,
                Self::HTCP
            ),
            folder: tempfile::tempdir().unwrap(),
            network: Network::claim(),
        };
        cdn.write("fleet.secret", SECRET);
        cdn
    }

    /// Keys outside any table.
    pub fn top(&mut self, keys: &str) -> &mut Self {
        self.top += &format!("{keys}\n");
        self
    }

    /// Whole tables, such as `[routing]` with its keys.
    pub fn tables(&mut self, text: &str) -> &mut Self {
        self.tables += &format!("\n{text}\n");
        self
    }

    pub fn region(&mut self, name: &str, keys: &str) -> &mut Self {
        self.tables(&format!("[[region]]\nname = \"{name}\"\n{keys}"))
    }

    pub fn service(&mut self, name: &str, origin: &str, keys: &str) -> &mut Self {
        self.tables(&format!("[[service]]\nname = \"{name}\"\norigin = \"{origin}\"\n{keys}"))
    }

    pub fn router(&mut self, name: &str, keys: &str) -> &mut Self {
        self.node("router", name, keys)
    }

    pub fn edge(&mut self, name: &str, region: &str, keys: &str) -> &mut Self {
        self.node("edge", name, &format!("region = \"{region}\"\n{keys}"))
    }

    fn node(&mut self, role: &'static str, name: &str, keys: &str) -> &mut Self {
        self.nodes.push(Node { name: name.into(), role });
        let (ip, admin) = (self.ip(name), self.address(name, Self::ADMIN));
        let addresses = match keys.contains("addresses =") {
            true => String::new(),
            false => format!("addresses = [\"{ip}\"]\n"),
        };
        self.tables(&format!(
            "[[{role}]]\nname = \"{name}\"\n{addresses}admin = \"{admin}\"\n{keys}"
        ))
    }

    /// Edits the config. Nodes see it when they next start or reload.
    #[track_caller]
    pub fn replace(&mut self, old: &str, new: &str) -> &mut Self {
        assert!(self.top.contains(old) || self.tables.contains(old), "the config has no {old}");
        (self.top, self.tables) = (self.top.replace(old, new), self.tables.replace(old, new));
        self
    }

    /// A path in the config's folder. Each node's own files are in `state/<name>`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        // A node may be reading it.
        std::fs::write(self.path("new"), contents).unwrap();
        std::fs::rename(self.path("new"), self.path(name)).unwrap();
        self.path(name)
    }

    /// Writes the config as it now stands.
    pub fn config(&self) -> PathBuf {
        self.write("cdn.toml", format!("{}{}", self.top, self.tables))
    }

    pub fn ip(&self, name: &str) -> Ipv4Addr {
        self.network.host(self.position(name) as u8 + 1)
    }

    pub fn address(&self, name: &str, port: u16) -> SocketAddr {
        (self.ip(name), port).into()
    }

    fn position(&self, name: &str) -> usize {
        self.nodes.iter().position(|node| node.name == name).expect("a node of that name")
    }

    /// A request to a node's HTTP port, under the service's own name.
    pub fn fetch(&self, node: &str, service: &str, path: &str) -> Fetch {
        Fetch::new(self.address(node, Self::HTTP), path)
            .header("host", &format!("{service}.{ZONE}"))
    }

    /// A request to a node's admin listener, without the token.
    pub fn admin(&self, node: &str, path: &str) -> Fetch {
        Fetch::new(self.address(node, Self::ADMIN), path)
    }

    pub async fn metrics(&self, node: &str) -> Metrics {
        Metrics(self.admin(node, "/metrics").send().await.text())
    }

    /// Runs `waypost ARGUMENTS -c cdn.toml`.
    pub async fn command(&self, arguments: &[&str]) -> Output {
        run(waypost().args(arguments).arg("-c").arg(self.config())).await
    }

    /// Starts every node that is not running, and waits until all are ready.
    pub async fn start_all(&mut self) {
        let names = self.nodes.iter().map(|node| node.name.clone());
        let names: Vec<_> = names.filter(|name| !self.running.contains_key(name)).collect();
        self.start(&names.iter().map(String::as_str).collect::<Vec<_>>()).await;
    }

    /// Starts these nodes, and waits until they are ready.
    pub async fn start(&mut self, names: &[&str]) {
        for name in names {
            self.spawn(name, |_| {});
        }
        for name in names {
            self.ready(name).await;
        }
    }

    /// Starts a node without waiting. `adjust` may set its environment.
    pub fn spawn(&mut self, name: &str, adjust: impl FnOnce(&mut std::process::Command)) {
        let mut command = waypost();
        let role = self.nodes[self.position(name)].role;
        command.args([role, "--name", name, "-c"]).arg(self.config());
        adjust(&mut command);
        let process = Process::spawn(&mut command, &self.path(&format!("{name}.log")));
        assert!(self.running.insert(name.into(), process).is_none(), "{name} was running");
    }

    pub async fn ready(&mut self, name: &str) {
        let ready = async || {
            assert!(self.process(name).is_running(), "{name} exited");
            self.admin(name, "/readyz").try_send().await.is_ok_and(|reply| reply.status == 200)
        };
        eventually(&format!("{name} is ready"), ready).await;
    }

    pub fn process(&mut self, name: &str) -> &mut Process {
        self.running.get_mut(name).expect("a running node")
    }

    /// All that a node has logged, over all its starts.
    pub fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(&format!("{name}.log"))).unwrap()
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        self.running[name].signal(signal);
    }

    /// With SIGKILL.
    pub fn kill(&mut self, name: &str) {
        self.running.remove(name).expect("a running node");
    }

    /// With SIGTERM. An edge first serves on for `routing.ttl`.
    pub async fn stop(&mut self, name: &str) {
        self.process(name).signal(Signal::SIGTERM);
        assert!(self.process(name).exit().await.success(), "{name} did not exit cleanly");
        self.running.remove(name);
    }

    /// Makes a node read the config as it now stands. Returns whether it accepted it.
    pub async fn reload(&self, name: &str) -> bool {
        let outcomes = || {
            let log = self.log(name);
            (log.matches("reloaded").count(), log.matches("reload failed").count())
        };
        self.config();
        let before = outcomes();
        self.running[name].signal(Signal::SIGHUP);
        eventually(&format!("{name} reloads"), async || outcomes() != before).await;
        outcomes().0 > before.0
    }

    pub async fn reload_all(&self) {
        let accepted = join_all(self.running.keys().map(|name| self.reload(name))).await;
        assert!(accepted.iter().all(|&accepted| accepted), "a node refused the config");
    }
}
