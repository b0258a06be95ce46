//! What routers and edges share: their listeners, HTTP and TLS, the admin routes, and reloads.

mod admin;
pub mod certificates;
pub mod configs;
mod control;
pub mod files;
pub mod forwarded;
pub mod handover;
pub mod http;
mod keyring;
pub mod listen;
pub mod metrics;
mod peer_port;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use prometheus::{IntGauge, Registry};
use tokio::sync::watch;

pub use control::{Command, Control, Remote};

use self::configs::{Archive, Follower, Orders, Start};
use self::keyring::Keyring;
use self::peer_port::PeerPort;
use crate::config::{Config, Limits, Node};
use crate::fleet::rollout::Stamp;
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

const HANDOVER_WITHIN: Duration = Duration::from_secs(3);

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
    pub stamp: watch::Sender<Stamp>,
    pub archive: Arc<Archive>,
    keyring: Arc<Mutex<Keyring>>,
    orders: axum::Router,
    unfollowed: Mutex<Option<(Start, Orders)>>,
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
    pub fn new(start: Start, config: Arc<Config>, node: &Node) -> anyhow::Result<Self> {
        listen::refuse_clashes(&config, node)?;
        let state_dir = config.state_dir_of(node);
        let keyring = Keyring::open(&config, &state_dir)?;
        let (identity, (orders, order_routes)) = (keyring.identity.clone(), Orders::new());
        let client = Client::new(&identity)?;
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
            stamp: watch::Sender::new(start.stamp()),
            archive: start.archive.clone(),
            keyring: Arc::new(keyring.into()),
            orders: order_routes,
            unfollowed: Some((start, orders)).into(),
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
    pub fn serve_peers(
        &self,
        handler: impl Handler<Body = axum::body::Body>,
    ) -> anyhow::Result<()> {
        let handler = PeerPort {
            handler,
            identity: self.identity.clone(),
            has_retired: self.keyring.lock().has_retired.clone(),
            orders: self.orders.clone(),
        };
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

    /// Serves until it is told to end, and says how. `apply` puts each new config in force, or changes nothing.
    pub async fn follow(
        &self,
        control: &mut Control,
        apply: impl AsyncFn(Arc<Config>) -> anyhow::Result<()>,
    ) -> Command {
        handover::close_unused();
        let Some((start, orders)) = self.unfollowed.lock().take() else { return Command::Stop };
        let follower = Follower {
            start,
            node: self.node.clone(),
            at_start: self.at_start.clone(),
            config: self.config.clone(),
            stamp: self.stamp.clone(),
            keyring: self.keyring.clone(),
            certificates: self.certificates.clone(),
            client: self.client.clone(),
            registry: self.registry.clone(),
            last_reload_ok: self.last_reload_ok.clone(),
            apply,
        };
        follower.run(control, orders).await
    }

    pub fn secret(&self) -> Secret {
        self.keyring.lock().secret().clone()
    }

    /// Stops accepting, and gives transfers a moment. New connections wait in the sockets for the next program.
    pub async fn hand_over(&self) {
        self.clients.stop(HANDOVER_WITHIN.min(self.at_start.limits.shutdown_timeout)).await;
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
        handover::end();
        self.clients.stop(self.at_start.limits.shutdown_timeout).await;
        tokio::join!(
            self.peers.stop(INTERNAL_LIMITS.shutdown_timeout),
            self.admin.stop(INTERNAL_LIMITS.shutdown_timeout)
        );
    }
}
