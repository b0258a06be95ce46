//! Keeps a node's log level with every router's.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::{IntGauge, IntGaugeVec, Opts, Registry};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::replica::Replica;
use super::trust::Trust;
use super::wire::{MAX_HOLD, Poll, Reply};
use crate::config::{Config, Name};
use crate::fleet::Client;

const TICK: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(500);
/// Nodes start in any order, so a router that is out of reach for less than this is no news.
const PATIENCE: Duration = Duration::from_secs(3);

/// One long poll for each router in the config, and what they have shown.
pub struct Subscription {
    pub replica: Arc<Replica>,
    pub trust: Trust,
    /// The edges that every router in reach holds to be down or drained.
    pub unavailable: ArcSwap<BTreeSet<String>>,
    /// Signals the end of every poll.
    pub polled: watch::Sender<()>,
    /// Cuts short the pause after a failed poll.
    pub hurry: Notify,
    pub config: watch::Receiver<Arc<Config>>,
    node: Arc<str>,
    pub client: Client,
    started: Instant,
    links: Mutex<BTreeMap<Name, Link>>,
    in_reach: IntGaugeVec,
}

#[derive(Default)]
struct Link {
    /// When the last poll was sent that failed, or that left nothing more to read.
    tried: u64,
    /// None while the router is out of reach.
    unavailable: Option<BTreeSet<String>>,
}

impl Subscription {
    /// Polls until the handle is dropped.
    pub fn start(
        node: &str,
        replica: Replica,
        config: watch::Receiver<Arc<Config>>,
        client: Client,
        registry: &Registry,
    ) -> anyhow::Result<(Arc<Subscription>, AbortOnDropHandle<()>)> {
        let help = "Whether this node's last poll of a router's purge log was answered.";
        let in_reach = IntGaugeVec::new(Opts::new("waypost_purge_router_up", help), &["router"])?;
        registry.register(Box::new(in_reach.clone()))?;
        let subscription = Arc::new(Subscription {
            replica: Arc::new(replica),
            trust: Trust::new(),
            unavailable: ArcSwap::default(),
            polled: watch::Sender::new(()),
            hurry: Notify::new(),
            config,
            node: node.into(),
            client,
            started: Instant::now(),
            links: Mutex::default(),
            in_reach,
        });
        let task = tokio::spawn(subscription.clone().supervise());
        Ok((subscription, AbortOnDropHandle::new(task)))
    }

    /// The time, as [`Trust`] counts it.
    pub fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64 + 1
    }

    async fn supervise(self: Arc<Self>) {
        let (mut routers, mut polls) = (BTreeMap::new(), JoinSet::new());
        loop {
            let wanted = self.routers();
            if wanted != routers {
                polls.shutdown().await;
                routers = wanted;
                self.in_reach.reset();
                *self.links.lock() = routers.keys().map(|r| (r.clone(), Link::default())).collect();
                for (router, address) in &routers {
                    polls.spawn(self.clone().follow(router.clone(), *address));
                }
            }
            let now = self.now();
            self.trust.woke(now);
            if routers.is_empty() {
                // Where there is no router, there is no purge to miss.
                self.trust.note_heartbeat(now);
                self.trust.note_all_tried(now);
                self.polled.send_replace(());
            }
            sleep(TICK).await;
        }
    }

    fn routers(&self) -> BTreeMap<Name, SocketAddr> {
        let config = self.config.borrow();
        let others = config.routers.iter().filter(|router| *router.name != *self.node);
        others.map(|router| (router.name.clone(), router.peer_address())).collect()
    }

    async fn follow(self: Arc<Self>, router: Name, address: SocketAddr) {
        let in_reach: IntGauge = self.in_reach.with_label_values(&[&*router]);
        let (mut level_at, mut retry) = (0, FIRST_RETRY);
        let mut warn_at = Some(Instant::now() + PATIENCE);
        loop {
            let sent = self.now();
            // A node that may be behind wants its answer at once, even an empty one.
            let hold = if level_at < self.trust.woke(sent) { Duration::ZERO } else { self.hold() };
            match self.poll(&router, address, hold).await {
                Ok(reply) if reply.page.more => level_at = 0,
                Ok(reply) => {
                    if in_reach.get() == 0 {
                        tracing::debug!(%router, "level with this router's purge log");
                    }
                    in_reach.set(1);
                    (level_at, retry) = (sent, FIRST_RETRY);
                    warn_at = Some(Instant::now() + PATIENCE);
                    // From the sending, since the reply may have been on its way for any time.
                    self.trust.note_heartbeat(sent);
                    self.note(&router, Link { tried: sent, unavailable: Some(reply.unavailable) });
                }
                Err(error) => {
                    if warn_at.take_if(|at| *at <= Instant::now()).is_some() {
                        tracing::warn!(%router, %address, "cannot follow this router's purges: {error:#}");
                    }
                    in_reach.set(0);
                    level_at = 0;
                    self.note(&router, Link { tried: sent, unavailable: None });
                    sleep(FIRST_RETRY).await;
                    let _ = timeout(retry - FIRST_RETRY, self.hurry.notified()).await;
                    retry = (retry * 2).min(LAST_RETRY);
                }
            }
        }
    }

    /// A heartbeat can be two polls old, and that must be well within the shortest lease.
    fn hold(&self) -> Duration {
        let config = self.config.borrow();
        let leases = config.services.iter().filter_map(|service| service.lease);
        leases.map(|lease| lease / 4).fold(MAX_HOLD, Duration::min)
    }

    /// Applies the reply's purges, and returns the rest of it.
    async fn poll(
        &self,
        router: &str,
        address: SocketAddr,
        hold: Duration,
    ) -> anyhow::Result<Reply> {
        let (seen, mark) = {
            let log = self.replica.log();
            (log.head().seen.clone(), log.head().marks.get(router).copied())
        };
        let poll = Poll { node: self.node.clone(), seen, mark, hold_ms: hold.as_millis() as u64 };
        let mut reply = poll.send(&self.client, address).await?;
        let mut excerpts = std::mem::take(&mut reply.page.excerpts);
        // A router's own log is written by that router alone.
        excerpts.retain(|excerpt| excerpt.router != self.node);
        if !excerpts.is_empty() {
            self.replica.update(|log| log.plan(excerpts)).await?;
        }
        Ok(reply)
    }

    fn note(&self, router: &Name, link: Link) {
        let mut links = self.links.lock();
        links.insert(router.clone(), link);
        self.trust.note_all_tried(links.values().map(|link| link.tried).min().unwrap_or(0));
        // A router that is itself cut off sees every edge as down, so all must agree.
        let lists = links.values().filter_map(|link| link.unavailable.clone());
        let agreed = lists.reduce(|a, b| &a & &b).unwrap_or_default();
        if **self.unavailable.load() != agreed {
            self.unavailable.store(Arc::new(agreed));
        }
        self.polled.send_replace(());
    }
}
