//! Probes every edge and every other router, each in a task of its own.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::TryFutureExt;
use futures_util::future::OptionFuture;
use futures_util::future::join_all;
use tokio::net::TcpStream;
use tokio::time::{sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::deadline::{Exchange, NEVER_REACHED};
use super::health::{Finding, INTERVAL, SLOW_INTERVAL};
use super::plain;
use super::shared::Router;
use crate::config::Domain;
use crate::config::{Config, Name, Node, Probe};
use crate::fleet::report::{self, Report};

/// A knock is a new connection, which measures the round trip. An edge gets it on its HTTP port: a
/// report shows that the edge runs, but not that a firewall lets clients in.
const KNOCK_INTERVAL: Duration = Duration::from_secs(5);

/// The probes end when this is dropped.
#[derive(Default)]
pub struct Probes(HashMap<Name, (Subject, AbortOnDropHandle<()>)>);

#[derive(Clone, PartialEq)]
enum Subject {
    Edge(Node),
    Foreign(Node, Get),
    Router(Node),
}

#[derive(Clone, PartialEq)]
struct Get {
    path: String,
    host: Option<Domain>,
}

impl Probes {
    /// Leaves running those whose node has not changed, so that a reload delays no verdict.
    pub fn follow(&mut self, router: &Arc<Router>, config: &Config) {
        let edges = config.edges.iter().filter_map(|edge| match &edge.probe {
            Probe::Report => Some((&edge.name, Subject::Edge(edge.node.clone()))),
            Probe::Get(path) => Some((
                &edge.name,
                Subject::Foreign(
                    edge.node.clone(),
                    Get { path: path.to_string(), host: edge.probe_host.clone() },
                ),
            )),
            Probe::None => None,
        });
        let others = config.routers.iter().filter(|other| other.name != router.name);
        let others = others.map(|other| (&other.name, Subject::Router(other.node.clone())));
        let mut old = std::mem::take(&mut self.0);
        for (name, subject) in edges.chain(others) {
            let running = old.remove(name).filter(|(running, _)| *running == subject);
            let start = || {
                (
                    subject.clone(),
                    AbortOnDropHandle::new(tokio::spawn(watch(router.clone(), subject))),
                )
            };
            self.0.insert(name.clone(), running.unwrap_or_else(start));
        }
    }
}

async fn watch(router: Arc<Router>, subject: Subject) {
    let (node, get) = match &subject {
        Subject::Edge(node) => (node, None),
        Subject::Foreign(node, get) => (node, Some(get)),
        Subject::Router(_) => return watch_first(&router, &subject).await,
    };
    let others =
        node.addresses[1..].iter().map(|&address| watch_other(&router, node, address, get));
    tokio::join!(watch_first(&router, &subject), join_all(others));
}

async fn watch_other(router: &Router, edge: &Node, address: IpAddr, get: Option<&Get>) {
    let port = SocketAddr::new(address, edge.ports.http);
    loop {
        let next = tokio::time::Instant::now() + SLOW_INTERVAL;
        let ask = async {
            // A router that has no IPv6 itself can say nothing of an edge's.
            let own = SocketAddr::new(
                if address.is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                },
                0,
            );
            if UdpSocket::bind(own).and_then(|socket| socket.connect(port)).is_err() {
                return Ok(Finding::Serving);
            }
            let stream = TcpStream::connect(port).await?;
            OptionFuture::from(get.map(|get| ask_foreign(stream, port, get)))
                .await
                .unwrap_or(Ok(Finding::Serving))
        };
        let finding = router
            .in_time(edge, Exchange::Short, ask)
            .await
            .unwrap_or_else(|error| Finding::Failed(format!("{error:#}")));
        router.steering.lock().observe_address(&edge.name, address, finding, Instant::now());
        sleep_until(next).await;
    }
}

async fn watch_first(router: &Router, subject: &Subject) {
    let (node, interval) = match subject {
        Subject::Edge(node) => (node, INTERVAL),
        Subject::Foreign(node, _) | Subject::Router(node) => (node, SLOW_INTERVAL),
    };
    if !matches!(subject, Subject::Router(_)) {
        // Spreads a large fleet's probes over the interval.
        sleep(interval.mul_f64(fastrand::f64())).await;
    }
    let mut knocked: Option<Instant> = None;
    loop {
        let next = tokio::time::Instant::now() + interval;
        let knock = knocked.is_none_or(|at| at.elapsed() > KNOCK_INTERVAL);
        let finding = match subject {
            Subject::Edge(_) => {
                router.in_time(node, Exchange::Short, ask_edge(router, node, knock)).await
            }
            Subject::Foreign(_, get) => {
                let port = node.http_address();
                let ask = async {
                    ask_foreign(
                        connect(router, node, port)
                            .await
                            .with_context(|| format!("http://{port}{}", get.path))?,
                        port,
                        get,
                    )
                    .await
                };
                router.in_time(node, Exchange::Short, ask).await
            }
            Subject::Router(_) => ask_router(router, node, knock).await,
        };
        // A failure may mean that the path has grown longer, so it is measured again.
        knocked = if knock { Some(Instant::now()) } else { knocked }.filter(|_| finding.is_ok());
        let finding = finding.unwrap_or_else(|error| Finding::Failed(format!("{error:#}")));
        router.steering.lock().observe(&node.name, finding, Instant::now());
        sleep_until(next).await;
    }
}

/// Also measures the round trip to the node.
async fn connect(router: &Router, node: &Node, port: SocketAddr) -> anyhow::Result<TcpStream> {
    let start = Instant::now();
    let stream = TcpStream::connect(port).await?;
    let took = start.elapsed();
    router.steering.lock().connected(&node.name, took);
    Ok(stream)
}

async fn ask_edge(router: &Router, edge: &Node, knock: bool) -> anyhow::Result<Finding> {
    let (peer, http) = (edge.peer_address(), edge.http_address());
    let report = router.base.client.call::<Report>(peer, report::PATH, &(), NEVER_REACHED);
    let knock = OptionFuture::from(knock.then(|| connect(router, edge, http).map_ok(drop)));
    let (report, knock) = tokio::join!(report, knock);
    let report = report.with_context(|| format!("peer port {peer}"))?;
    ensure!(
        *report.name == *edge.name,
        "{peer} answers as {:?}; give every node the same config",
        report.name
    );
    let leaving = report.leaving;
    router.steering.lock().take_report(&edge.name, report, Instant::now());
    if leaving {
        return Ok(Finding::Leaving);
    }
    knock.transpose().with_context(|| format!("HTTP port {http}"))?;
    Ok(Finding::Serving)
}

async fn ask_foreign(
    stream: TcpStream,
    address: SocketAddr,
    Get { path, host }: &Get,
) -> anyhow::Result<Finding> {
    let (url, host) = (
        || format!("http://{address}{path}"),
        host.as_ref().map_or_else(|| address.to_string(), Domain::to_string),
    );
    let (response, _connection) = plain::get(stream, &host, path).await.with_context(url)?;
    let status = response.status();
    ensure!(status.is_success() || status.is_redirection(), "{} answers {status}", url());
    Ok(Finding::Serving)
}

async fn ask_router(router: &Router, other: &Node, knock: bool) -> anyhow::Result<Finding> {
    let knock = knock.then(|| {
        let measure = connect(router, other, other.peer_address()).map_ok(drop);
        router.in_time(other, Exchange::Short, measure)
    });
    tokio::join!(router.gossip_with(other), OptionFuture::from(knock)).0
}
