//! Probes every edge and every other router, each in a task of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::net::TcpStream;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::health::{Finding, INTERVAL, SLOW_INTERVAL, TIMEOUT};
use super::plain;
use super::shared::Router;
use crate::config::{Config, Name, Node, Probe};
use crate::fleet::report::{self, Report};

/// A report shows that an edge runs, but not that a firewall lets clients in.
const HTTP_PORT_INTERVAL: Duration = Duration::from_secs(5);

/// The probes end when this is dropped.
#[derive(Default)]
pub struct Probes(HashMap<Name, (Subject, AbortOnDropHandle<()>)>);

#[derive(Clone, PartialEq)]
enum Subject {
    Edge(Node),
    Foreign(Node, String),
    Router(Node),
}

impl Probes {
    /// Leaves running those whose node has not changed, so that a reload delays no verdict.
    pub fn follow(&mut self, router: &Arc<Router>, config: &Config) {
        let edges = config.edges.iter().filter_map(|edge| match &edge.probe {
            Probe::Report => Some((&edge.name, Subject::Edge(edge.node.clone()))),
            Probe::Get(path) => {
                Some((&edge.name, Subject::Foreign(edge.node.clone(), path.to_string())))
            }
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
    let (node, interval) = match &subject {
        Subject::Edge(node) => (node, INTERVAL),
        Subject::Foreign(node, _) | Subject::Router(node) => (node, SLOW_INTERVAL),
    };
    if !matches!(subject, Subject::Router(_)) {
        // Spreads a large fleet's probes over the interval.
        sleep(interval.mul_f64(fastrand::f64())).await;
    }
    let mut http_port_seen = None;
    loop {
        let next = tokio::time::Instant::now() + interval;
        let probe = async {
            match &subject {
                Subject::Edge(node) => ask_edge(&router, node, &mut http_port_seen).await,
                Subject::Foreign(node, path) => ask_foreign(node, path).await,
                Subject::Router(node) => router.gossip_with(node).await,
            }
        };
        let finding = match timeout(TIMEOUT, probe).await {
            Ok(Ok(finding)) => finding,
            Ok(Err(error)) => Finding::Failed(format!("{error:#}")),
            Err(_) => Finding::Failed(format!("no answer within {TIMEOUT:?}")),
        };
        router.steering.lock().observe(&node.name, finding, Instant::now());
        sleep_until(next).await;
    }
}

async fn ask_edge(
    router: &Router,
    edge: &Node,
    http_port_seen: &mut Option<Instant>,
) -> anyhow::Result<Finding> {
    let (peer, http) = (edge.peer_address(), edge.http_address());
    let report = router.base.client.call::<Report>(peer, report::PATH, &(), TIMEOUT);
    let knock = async {
        if http_port_seen.is_none_or(|seen| seen.elapsed() > HTTP_PORT_INTERVAL) {
            TcpStream::connect(http).await?;
            *http_port_seen = Some(Instant::now());
        }
        std::io::Result::Ok(())
    };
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
    knock.with_context(|| format!("HTTP port {http}"))?;
    Ok(Finding::Serving)
}

async fn ask_foreign(cache: &Node, path: &str) -> anyhow::Result<Finding> {
    let address = cache.http_address();
    let url = || format!("http://{address}{path}");
    let (response, _connection) =
        plain::get(address, &address.to_string(), path).await.with_context(url)?;
    let status = response.status();
    ensure!(status.is_success() || status.is_redirection(), "{} answers {status}", url());
    Ok(Finding::Serving)
}
