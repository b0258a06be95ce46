//! What routers and edges share: their listeners, HTTP and TLS, the admin routes, and reloads.

mod admin;
pub mod certificates;
mod control;
pub mod files;
pub mod forwarded;
pub mod http;
pub mod listen;
pub mod metrics;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use prometheus::{IntGauge, Registry};
use tokio::sync::watch;

pub use control::{Command, Control, Remote};

use crate::config::{Config, Limits, Node};
use crate::fleet::{Client, Identity, Purpose, Secret};
use certificates::Certificates;
use http::{Handler, Server};

/// For the peer and admin listeners. They have their own, so that a crowd cannot lock out probes.
const INTERNAL_LIMITS: Limits = Limits {
    connections: 20_000,
    head_timeout: Duration::from_secs(10),
    idle_timeout: Duration::from_secs(120),
    shutdown_timeout: Duration::from_secs(2),
};

/// For every router to hear that a node is leaving, and for resolvers that count in whole seconds.
const LEAVING_MARGIN: Duration = Duration::from_secs(2);

/// The parts of a running node that do not depend on its role.
pub struct Base {
    pub registry: Registry,
    pub identity: Identity,
    pub client: Client,
    /// This node's own folder. It exists.
    pub state_dir: PathBuf,
    pub certificates: Arc<Certificates>,
    /// The config in force. It changes after each reload that succeeds.
    pub config: watch::Sender<Arc<Config>>,
    /// What only a restart can change is as it is here.
    at_start: Arc<Config>,
    node: Node,
    readiness: admin::Readiness,
    last_reload_ok: IntGauge,
    clients: Server,
    peers: Server,
    admin: Server,
}

impl Base {
    pub fn new(config: Arc<Config>, node: &Node) -> anyhow::Result<Self> {
        listen::refuse_clashes(&config, node)?;
        let identity = Identity::new(&Secret::load_for_node(&config)?)?;
        let client = Client::new(&identity)?;
        let state_dir = config.state_dir_of(node);
        files::create_private_dir(&state_dir).with_context(|| {
            format!(
                "cannot create {}; set `state_dir` to a folder this user may write",
                state_dir.display()
            )
        })?;

        let registry = metrics::registry()?;
        let help = "Whether the last reload succeeded. At 0 the config from before it is in force.";
        let last_reload_ok = IntGauge::new("waypost_config_last_reload_successful", help)?;
        let last_reload_ok = metrics::register(&registry, last_reload_ok)?;
        last_reload_ok.set(1);
        let connections = http::Metrics::new(&registry)?;
        let certificates = Certificates::open(&config, &state_dir, &registry)?;
        let configs = watch::Sender::new(config.clone());
        let base = Self {
            clients: Server::new(
                config.limits,
                connections.of("client"),
                Some(configs.subscribe()),
            ),
            peers: Server::new(INTERNAL_LIMITS, connections.of("peer"), None),
            admin: Server::new(
                Limits { connections: 512, ..INTERNAL_LIMITS },
                connections.of("admin"),
                None,
            ),
            config: configs,
            at_start: config,
            node: node.clone(),
            readiness: admin::Readiness::default(),
            registry,
            identity,
            client,
            state_dir,
            certificates,
            last_reload_ok,
        };
        tokio::spawn(
            base.certificates.clone().follow(base.config.subscribe(), base.client.clone()),
        );
        Ok(base)
    }

    /// Opens the HTTP port, and the HTTPS port if TLS is configured.
    pub fn serve_clients(&self, handler: impl Handler, with_http3: bool) -> anyhow::Result<()> {
        let Node { name, listen, ports, .. } = &self.node;
        let handler = http::Advertising::new(handler, with_http3.then_some(ports.https));
        if self.config.borrow().tls.is_some() {
            let listeners = listen::tcp(listen, ports.https, "ports.https")?;
            let tls = self.certificates.server_tls()?;
            if with_http3 {
                let key = self.identity.key(Purpose::Quic(name));
                let endpoints =
                    http::endpoints(listen, ports.https, &tls, self.at_start.limits, key)?;
                self.clients.serve_quic(endpoints, handler.clone());
            }
            self.clients.serve(listeners, Some(tls), handler.clone());
        }
        self.clients.serve(listen::tcp(listen, ports.http, "ports.http")?, None, handler);
        Ok(())
    }

    /// Opens the forward proxy's port. Its connections count as clients'.
    pub fn serve_proxy(&self, handler: impl Handler) -> anyhow::Result<()> {
        let listeners = listen::tcp(&self.node.listen, self.node.ports.proxy, "ports.proxy")?;
        self.clients.serve(listeners, None, handler);
        Ok(())
    }

    /// Opens the peer port, to holders of the fleet's secret.
    pub fn serve_peers(&self, handler: impl Handler) -> anyhow::Result<()> {
        let listeners = listen::tcp(&self.node.listen, self.node.ports.peer, "ports.peer")?;
        self.peers.serve(listeners, Some(self.identity.server_tls()), handler);
        Ok(())
    }

    /// Opens the admin listener, with `/metrics`, `/healthz` and `/readyz` beside `routes`.
    pub fn serve_admin(&self, routes: axum::Router) -> anyhow::Result<()> {
        let admin = self.node.admin;
        let listeners = listen::tcp(&[admin.ip()], admin.port(), "admin")?;
        let routes = routes.merge(admin::routes(self.registry.clone(), self.readiness.clone()));
        self.admin.serve(listeners, None, http::routes(routes));
        Ok(())
    }

    /// Sets what `/readyz` answers. A node starts as not ready.
    pub fn set_ready(&self, ready: bool) {
        self.readiness.set(ready);
    }

    /// Reads the config again and hands it to `apply`, which changes all or nothing.
    /// On any fault the old state stays in force, and the log and a metric say so.
    pub async fn reload(&self, apply: impl AsyncFnOnce(Arc<Config>) -> anyhow::Result<()>) {
        let (old, identity) = (self.at_start.clone(), self.identity.clone());
        let attempt = async {
            let node = self.node.clone();
            let read = tokio::task::spawn_blocking(move || {
                let config = Arc::new(Config::load(&old.path)?);
                check_reload(&old, &config, &node, &identity)?;
                anyhow::Ok((certificates::read_files(&config)?, config))
            });
            let (certificates, config) = read.await??;
            apply(config.clone()).await?;
            self.certificates.replace_files(certificates);
            self.config.send_replace(config);
            anyhow::Ok(())
        };
        let result = attempt.await;
        self.last_reload_ok.set(result.is_ok().into());
        match result {
            Ok(()) => tracing::info!("reloaded"),
            Err(error) => tracing::error!("reload failed, so the old config stays: {error:#}"),
        }
    }

    /// Waits until no resolver has an answer from before this node said that it is leaving.
    pub async fn outlast_answers(&self) {
        let ttl = Duration::from_secs(self.config.borrow().longest_ttl().into());
        tracing::info!("serving on for the DNS TTL of {ttl:?}, then finishing transfers");
        tokio::time::sleep(LEAVING_MARGIN + ttl).await;
    }

    /// Stops accepting, and waits for transfers to finish or for `limits.shutdown_timeout`.
    pub async fn stop(&self) {
        self.set_ready(false);
        // Peers go last: until the end they can still fetch from here, and hear that it is leaving.
        self.clients.stop().await;
        tokio::join!(self.peers.stop(), self.admin.stop());
    }
}

/// Refuses a config that leaves this node out, and names what only a restart can change.
fn check_reload(
    old: &Config,
    new: &Config,
    running: &Node,
    identity: &Identity,
) -> anyhow::Result<()> {
    let node = match old.router_named(&running.name) {
        Some(_) => new.router_named(&running.name).map(|id| &new[id].node),
        None => new.edge_named(&running.name).map(|id| &new[id].node),
    };
    let Some(node) = node else {
        bail!(
            "{} no longer lists `{}`; put it back, or stop this node",
            new.path.display(),
            running.name
        );
    };
    // Without `listen`, a node binds its `addresses`.
    let listen_key = if node.addresses == running.addresses { "listen" } else { "addresses" };
    let changes = [
        (listen_key, node.listen != running.listen),
        ("ports", node.ports != running.ports),
        ("admin", node.admin != running.admin),
        ("state_dir", new.state_dir != old.state_dir),
        ("secret_file", Secret::load(new).is_ok_and(|secret| !identity.is_from(&secret))),
        ("tls", new.tls.is_some() != old.tls.is_some()),
        ("tls.http3", new.has_http3() != old.has_http3()),
        ("limits", new.limits != old.limits),
        ("dns.workers", new.dns.workers != old.dns.workers),
        ("dns.encrypted", new.dns.encrypted != old.dns.encrypted),
        ("dns.xdp", new.dns.xdp != old.dns.xdp),
        ("log", new.log != old.log),
        ("peering.kademlia", new.directory.dht.is_some() != old.directory.dht.is_some()),
        (
            "peering.dht",
            new.directory.dht.zip(old.directory.dht).is_some_and(|(new, old)| new != old),
        ),
        ("forward_proxy", new.web().is_some() && old.web().is_none()),
        ("sibling", (new.has_icp() && !old.has_icp()) || (new.has_htcp() && !old.has_htcp())),
        ("peering.digests", new.directory.digests != old.directory.digests),
    ];
    for (key, _) in changes.iter().filter(|(_, changed)| *changed) {
        tracing::warn!("the change to `{key}` takes effect only when this node restarts");
    }
    Ok(())
}
