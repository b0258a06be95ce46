//! Two routers and eight edges on a loopback network, in front of an origin that counts.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use http::Uri;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::network::Network;

pub const EDGES: usize = 8;
/// Seconds.
pub const TTL: usize = 4;
pub const OBJECT_SIZE: usize = 1024;
pub const DNS: u16 = 14_053;
pub const HTTP: u16 = 14_080;
const ROUTERS: usize = 2;
/// For the nodes to start and find each other.
const START: Duration = Duration::from_secs(5);

pub struct Fleet {
    pub routers: Vec<SocketAddr>,
    pub edges: Vec<SocketAddr>,
    waypost: String,
    nodes: Vec<Child>,
    fetches: Arc<Mutex<HashMap<String, usize>>>,
    folder: TempDir,
    _network: Network,
}

impl Fleet {
    pub async fn start(waypost: &str, capacity: u32) -> Result<Self> {
        let network = Network::claim();
        let hosts =
            |first: u8, count| (first..).take(count).map(|n| (network.host(n), HTTP).into());
        let origin = TcpListener::bind((network.host(200), HTTP)).await?;
        let mut fleet = Self {
            routers: hosts(1, ROUTERS).collect(),
            edges: hosts(10, EDGES).collect(),
            waypost: waypost.into(),
            nodes: Vec::new(),
            fetches: Arc::default(),
            folder: tempfile::tempdir()?,
            _network: network,
        };
        let mut config = format!(
            "zone = 'cdn.test'\nsecret_file = 'secret'\nlog.level = 'error'\nrouting.ttl = {TTL}\n\
             ports = {{ dns = {DNS}, http = {HTTP}, peer = 14400, dht = 14401 }}\n\
             region = [{{ name = 'all' }}]\n\
             service = [{{ name = 'site', origin = 'http://{}' }}]\n",
            origin.local_addr()?
        );
        let edge_keys = format!("region = 'all'\ncapacity = {capacity}\ncache.disk = '0'\n");
        let mut names = Vec::new();
        for (role, addresses, keys) in
            [("router", &fleet.routers, ""), ("edge", &fleet.edges, &edge_keys)]
        {
            for (nth, ip) in addresses.iter().map(SocketAddr::ip).enumerate() {
                config += &format!(
                    "[[{role}]]\nname = '{role}{nth}'\naddresses = ['{ip}']\nadmin = '{ip}:14180'\n{keys}"
                );
                names.push((role, format!("{role}{nth}")));
            }
        }
        fleet.write("cdn.toml", config)?;
        fleet.write("secret", format!("{:032x}", fastrand::u128(..)))?;

        let fetches = fleet.fetches.clone();
        let serve = async move |uri: Uri| {
            *fetches.lock().entry(uri.path().into()).or_default() += 1;
            ([("cache-control", "max-age=3600")], vec![b'x'; OBJECT_SIZE])
        };
        tokio::spawn(axum::serve(origin, axum::Router::new().fallback(serve)).into_future());
        // Edges first, or the routers would find them down and warm them up.
        for (role, name) in names.iter().rev() {
            fleet.nodes.push(fleet.command(role).args(["--name", name]).spawn()?);
            tokio::time::sleep(START / 20).await;
        }
        tokio::time::sleep(START).await;
        Ok(fleet)
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = Command::new(&self.waypost);
        command.args([name, "-c"]).arg(self.folder.path().join("cdn.toml"));
        command
    }

    pub fn write(&self, name: &str, text: String) -> Result<PathBuf> {
        let path = self.folder.path().join(name);
        std::fs::write(&path, text)?;
        Ok(path)
    }

    /// What the origin has been asked for, and how often.
    pub fn fetches(&self) -> HashMap<String, usize> {
        self.fetches.lock().clone()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for node in self.nodes.iter_mut().rev() {
            let _ = node.kill().and_then(|()| node.wait());
        }
    }
}
