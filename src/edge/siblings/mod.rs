//! Caches of other makes in this edge's region: which of them hold a URL, and the way to them.

mod ports;
mod sibling;
mod standing;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use prometheus::{IntCounterVec, IntGaugeVec};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

pub use ports::{Ports, Request};
pub use sibling::Sibling;
pub use standing::Standing;

use crate::config::{Ask, Config, Node};
use crate::mesh::digest;
use crate::node::Base;
use crate::node::metrics::{counters, gauges};
use crate::placement::KeyId;

/// They are followed until it is dropped.
pub struct Siblings {
    pub ports: Arc<Ports>,
    members: Arc<Members>,
    _tasks: JoinSet<()>,
}

struct Members {
    all: ArcSwap<Vec<Arc<Sibling>>>,
    up: IntGaugeVec,
    searches: IntCounterVec,
    digest_bytes: IntCounterVec,
    digest_errors: IntCounterVec,
}

impl Siblings {
    /// Also returns what other caches ask of this edge.
    pub fn start(base: &Base, node: &Node) -> anyhow::Result<(Self, mpsc::Receiver<Request>)> {
        let (registry, mut tasks, mut config) =
            (&base.registry, JoinSet::new(), base.config.subscribe());
        let (ports, requests) = Ports::open(node, config.clone(), registry, &mut tasks)?;
        let by_sibling = |name, help| counters(registry, name, help, &["sibling"]);
        let members = Arc::new(Members {
            all: ArcSwap::default(),
            up: gauges(
                registry,
                "waypost_sibling_up",
                "0 while misses leave a sibling out.",
                &["sibling"],
            )?,
            searches: counters(
                registry,
                "waypost_sibling_searches_total",
                "Questions to a sibling or its digest.",
                &["sibling", "result"],
            )?,
            digest_bytes: by_sibling(
                "waypost_sibling_digest_bytes_total",
                "Bytes of a sibling's digests fetched.",
            )?,
            digest_errors: by_sibling(
                "waypost_sibling_digest_errors_total",
                "Fetches of a sibling's digest that failed, or brought none.",
            )?,
        });
        let (followed, node) = (members.clone(), node.clone());
        let mut _digests = members.follow(&node, &config);
        tasks.spawn(async move {
            while config.changed().await.is_ok() {
                _digests = followed.follow(&node, &config);
            }
        });
        Ok((Self { ports, members, _tasks: tasks }, requests))
    }

    pub fn is_empty(&self) -> bool {
        self.members.all.load().is_empty()
    }

    /// Those whose digest has `url`, or else the first to say so within the time.
    pub async fn holders(&self, url: &str, within: Duration) -> Vec<Arc<Sibling>> {
        let (all, key) = (self.members.all.load_full(), digest::key_of(&[url]));
        let by_digest = all
            .iter()
            .filter(|it| it.config.ask == Ask::Digest && it.standing(|it, now| it.is_up(now)));
        let holders: Vec<_> = by_digest
            .filter(|it| self.members.count(it, Some(it.digest_has(&key))))
            .cloned()
            .collect();
        let mut queries = FuturesUnordered::new();
        for sibling in all
            .iter()
            .filter(|it| holders.is_empty() && matches!(it.config.ask, Ask::Icp(_) | Ask::Htcp(_)))
        {
            let is_up = sibling.standing(|it, now| it.is_up(now));
            if is_up || sibling.standing(Standing::begin_retry) {
                let (sibling, ports, members, url) =
                    (sibling.clone(), self.ports.clone(), self.members.clone(), url.to_owned());
                // A task, so that its silence is noted though another has answered.
                let query = tokio::spawn(async move {
                    let is_held = ports.query(sibling.config.ask, &url, within).await;
                    sibling.standing(|it, _| it.note_query(is_held.is_some()));
                    members.count(&sibling, is_held).then_some(sibling)
                });
                queries.extend(is_up.then_some(query));
            }
        }
        while let Some(answer) = queries.next().await {
            if let Ok(Some(holder)) = answer {
                return vec![holder];
            }
        }
        holders
    }

    /// Those that take misses, in an order that gives each URL to one of them.
    pub fn parents(&self, url: &str) -> Vec<Arc<Sibling>> {
        let all = self.members.all.load();
        let mut parents: Vec<_> = all
            .iter()
            .filter(|it| it.config.parent && it.standing(|it, now| it.is_up(now)))
            .cloned()
            .collect();
        parents.sort_by_cached_key(|parent| KeyId::from_parts([&parent.config.name, url]));
        parents
    }
}

impl Members {
    /// Takes the config's list, and returns the tasks that fetch its digests.
    fn follow(&self, node: &Node, configs: &watch::Receiver<Arc<Config>>) -> JoinSet<()> {
        let (config, old, mut tasks) =
            (configs.borrow().clone(), self.all.load_full(), JoinSet::new());
        let region = config.edge_named(&node.name).map(|id| config[id].region);
        let is_own = |http: std::net::SocketAddr| {
            node.addresses.contains(&http.ip())
                && http.port() == node.ports.proxy
                && config.web().is_some()
        };
        for gone in old.iter().filter(|it| !config.siblings.contains(&it.config)) {
            let _ = self.up.remove_label_values(&[&*gone.config.name]);
        }
        let listed =
            config.siblings.iter().filter(|it| Some(it.region) == region && !is_own(it.http));
        let all = listed.map(|wanted| {
            let (label, kept) =
                ([&*wanted.name], old.iter().find(|it| it.config == *wanted).cloned());
            let sibling = kept.unwrap_or_else(|| {
                Sibling::new(wanted.clone(), &node.listen, self.up.with_label_values(&label)).into()
            });
            if wanted.ask == Ask::Digest {
                let counts = [&self.digest_bytes, &self.digest_errors]
                    .map(|it| it.with_label_values(&label));
                tasks.spawn(sibling.clone().follow_digest(configs.clone(), counts));
            }
            sibling
        });
        self.all.store(Arc::new(all.collect()));
        tasks
    }

    /// Returns whether it is a hit.
    fn count(&self, sibling: &Sibling, is_held: Option<bool>) -> bool {
        let result = is_held.map_or("silent", |is_held| if is_held { "hit" } else { "miss" });
        self.searches.with_label_values(&[&*sibling.config.name, result]).inc();
        is_held == Some(true)
    }
}
