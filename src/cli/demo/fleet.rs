//! The demo's config and nodes. Each node has a thread of its own, so that it can be killed alone.

use std::collections::HashMap;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::args::Args;
use crate::config::{Config, EdgeId};
use crate::fleet::Secret;
use crate::node::Command;
use crate::node::configs::{Role, Start};
use crate::node::listen::Failure;
use crate::node::{Control, Remote};

/// Requests a second. Low, so that a laptop can make a crowd that fills an edge.
pub const CAPACITY: u32 = 200;

pub struct Fleet {
    // First, so that the nodes end before their folder goes.
    edges: HashMap<EdgeId, Running>,
    _router: Running,
    config: Arc<Config>,
    _folder: TempDir,
}

impl Fleet {
    pub async fn start(args: &Args, origin: &str) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new().prefix("waypost-demo-").tempdir();
        let folder = folder.context(
            "cannot make a temporary folder; set TMPDIR to one that this user may write",
        )?;
        let path = folder.path().join("cdn.toml");
        // A temporary file is private from its first byte.
        let secret = tempfile::NamedTempFile::new_in(&folder)?;
        std::fs::write(&secret, Secret::random()?.reveal())?;
        secret.persist(folder.path().join("fleet.secret"))?;
        std::fs::write(&path, config(args, origin)?)?;
        let config = Arc::new(Config::load(&path)?);

        // Edges first. On a slow machine the router would find them down, and answer with others.
        let mut edges = HashMap::new();
        for id in config.edge_ids() {
            edges.insert(id, Running::edge(config.clone(), id).await?);
        }
        let start = Start::new(Config::clone(&config), Role::Router, "ns1")?;
        let _router = Running::start(|control| crate::router::run(start, control)).await?;
        Ok(Self { edges, _router, config, _folder: folder })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub async fn start_edge(&mut self, name: &str) -> anyhow::Result<()> {
        let id = self.edge(name)?;
        ensure!(!self.edges.contains_key(&id), "{name} is running.");
        self.edges.insert(id, Running::edge(self.config.clone(), id).await?);
        Ok(())
    }

    pub fn stop_edge(&mut self, name: &str) -> anyhow::Result<()> {
        self.edges
            .remove(&self.edge(name)?)
            .map(drop)
            .with_context(|| format!("{name} is not running."))
    }

    fn edge(&self, name: &str) -> anyhow::Result<EdgeId> {
        self.config.edge_named(name).context("The edges are eu1, eu2, us1 and us2.")
    }
}

fn config(args: &Args, origin: &str) -> anyhow::Result<String> {
    let Args { dns_port, http_port, admin_port, .. } = args;
    // Nobody types these two, so any that are free will do.
    let spare = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (peer, dht) = (spare()?, spare()?);
    let (peer, dht) = (peer.local_addr()?.port(), dht.local_addr()?.port());
    let mut text = format!(
        r#"zone = "cdn.test"
secret_file = "fleet.secret"

[ports]
dns = {dns_port}
http = {http_port}
peer = {peer}
dht = {dht}

[routing]
ttl = 5
trusted_proxies = ["127.0.0.0/8"]

[[router]]
name = "ns1"
addresses = ["127.0.0.1"]
admin = "127.0.0.1:{admin_port}"

[[region]]
name = "eu"
networks = ["10.1.0.0/16"]

[[region]]
name = "us"
networks = ["10.2.0.0/16"]

[[service]]
name = "demo"
origin = {origin:?}
"#
    );
    for (name, region, host) in
        [("eu1", "eu", 11), ("eu2", "eu", 12), ("us1", "us", 21), ("us2", "us", 22)]
    {
        text += &format!(
            r#"
[[edge]]
name = "{name}"
region = "{region}"
addresses = ["127.0.0.{host}"]
admin = "127.0.0.{host}:{admin_port}"
capacity = {CAPACITY}
cache = {{ memory = "128MiB", disk = "0" }}
"#
        );
    }
    Ok(text)
}

/// Killed when dropped.
struct Running {
    kill: CancellationToken,
    thread: Option<JoinHandle<anyhow::Result<()>>>,
    remote: Remote,
}

impl Running {
    async fn edge(config: Arc<Config>, id: EdgeId) -> anyhow::Result<Self> {
        let start = Start::new(Config::clone(&config), Role::Edge, &config[id].name)?;
        Self::start(move |control| crate::edge::run(start, control)).await
    }

    async fn start<F>(node: impl FnOnce(Control) -> F + Send + 'static) -> anyhow::Result<Self>
    where
        F: Future<Output = anyhow::Result<Command>>,
    {
        let ((control, remote), kill) = (Control::new(), CancellationToken::new());
        let killed = kill.clone();
        let thread = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let result = runtime.block_on(killed.run_until_cancelled(node(control)));
            runtime.shutdown_timeout(Duration::from_secs(1));
            result.transpose().map(drop)
        });
        let mut running = Self { kill, thread: Some(thread), remote };
        if running.remote.started().await {
            return Ok(running);
        }
        let error = running.thread.take().and_then(|thread| thread.join().ok()?.err());
        Err(error.map_or_else(|| anyhow!("a node stopped as it started"), in_terms_of_flags))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill.cancel();
        self.thread.take().map(JoinHandle::join);
    }
}

/// The demo's user has no config to edit.
fn in_terms_of_flags(error: anyhow::Error) -> anyhow::Error {
    let Some(failure) = error.downcast_ref::<Failure>() else { return error };
    let other_way = match &*failure.key {
        "ports.dns" => "choose another port with --dns-port",
        "ports.http" => "choose another port with --http-port",
        "admin" => "choose another port with --admin-port",
        _ => "start the demo again",
    };
    anyhow!(
        "cannot listen on {}: {}\n{}, or {other_way}",
        failure.address,
        failure.cause,
        failure.advice()
    )
}
