//! Whole networks in one process, over loopback.

use std::fmt::Write;

use futures_util::{StreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::*;
use crate::fleet::Secret;

/// The edges share one thread. So they join and announce in turn: all at once, on a busy machine,
/// they would take each other for frozen.
struct Fleet {
    nodes: Vec<Kademlia>,
    config: watch::Sender<Arc<Config>>,
    unused: std::vec::IntoIter<TcpListener>,
}

impl Fleet {
    /// With edges named `e0`, `e1` and so on in its config, and none running.
    async fn planned(size: usize, peering: &str) -> Self {
        let mut text = format!("zone = 'cdn.test'\n[peering]\n{peering}\n[[region]]\nname = 'r'\n");
        let mut listeners = Vec::new();
        for i in 0..size {
            listeners.push(TcpListener::bind("127.0.0.1:0").await.unwrap());
            let port = listeners[i].local_addr().unwrap().port();
            let edge = format!("name = 'e{i}'\nregion = 'r'\naddresses = ['127.0.0.1']");
            writeln!(text, "[[edge]]\n{edge}\nports.dht = {port}").unwrap();
        }
        let config = Arc::new(Config::parse(&text, "cdn.toml".as_ref()).unwrap());
        Self {
            nodes: Vec::new(),
            config: watch::Sender::new(config),
            unused: listeners.into_iter(),
        }
    }

    async fn connected(size: usize, peering: &str) -> Self {
        let (mut fleet, identity) = (Self::planned(size, peering).await, identity());
        for others in 0..size {
            fleet.start_next(&identity);
            fleet.until(|node| node.shared.metrics.peers.get() == others as i64).await;
        }
        fleet
    }

    fn start_next(&mut self, identity: &Identity) {
        let (name, config) = (format!("e{}", self.nodes.len()), self.config.subscribe());
        let listeners = self.unused.next().into_iter().collect();
        self.nodes.push(
            Kademlia::start(
                &name,
                config,
                identity,
                listeners,
                Distances::default(),
                Metrics::register(&prometheus::Registry::new(), "kademlia").unwrap(),
            )
            .unwrap(),
        );
    }

    async fn until(&self, condition: impl Fn(&Kademlia) -> bool) {
        let wait = async {
            while !self.nodes.iter().all(&condition) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(Duration::from_secs(120), wait).await.unwrap();
    }

    /// Has edge `n % holders` announce key `n`, and waits until every keeper has it.
    async fn announce(&self, keys: usize, holders: usize) {
        let kept = || self.nodes.iter().map(|node| node.shared.records.lock().len()).sum::<usize>();
        let mut copies = 0;
        for holder in 0..holders {
            for n in (holder..keys).step_by(holders) {
                self.nodes[holder].announce(stored(n));
                copies += REPLICAS;
            }
            self.until(|_| kept() == copies).await;
        }
    }

    /// How many of the keys a lookup from another edge traces to their holder.
    async fn found(&self, keys: usize, holders: usize) -> usize {
        let size = self.nodes.len();
        let lookups = stream::iter(0..keys).map(|n| async move {
            let asker = &self.nodes[(n % holders + 1 + n % (size - 1)) % size];
            let found = asker.holders(key(n)).await;
            found.iter().any(|holder| *holder.name == format!("e{}", n % holders))
        });
        lookups.buffer_unordered(16).filter(|found| std::future::ready(*found)).count().await
    }
}

fn identity() -> Identity {
    Identity::new(&Secret::random().unwrap()).unwrap()
}

fn key(n: usize) -> DigestKey {
    (n as u128).to_le_bytes()
}

fn stored(n: usize) -> Stored {
    Stored { key: key(n), size: 1, relayed: false }
}

const PATIENT: &str = "lookup_timeout = '5s'";

#[tokio::test]
async fn fifty_edges_find_every_key() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let fleet = Fleet::connected(50, PATIENT).await;
    fleet.announce(1000, 50).await;
    assert_eq!(fleet.found(1000, 50).await, 1000);
}

#[tokio::test]
async fn keys_outlive_all_but_one_of_their_keepers() {
    let mut fleet = Fleet::connected(8, PATIENT).await;
    fleet.announce(200, 6).await;
    fleet.nodes.truncate(6);
    fleet.until(|node| node.shared.metrics.peers.get() == 5).await;
    assert_eq!(fleet.found(200, 6).await, 200);
}

#[tokio::test]
async fn a_storm_of_unique_keys_stays_within_the_budget() {
    let fleet = Fleet::connected(4, "kademlia_budget = 6").await;
    let (node, started) = (&fleet.nodes[0], Instant::now());
    for n in 0..20_000 {
        assert_eq!(node.holders(key(n)).await, []);
        node.announce(stored(n));
    }
    let allowed = 6 * (5 + started.elapsed().as_secs() + 1);
    let Metrics { over_budget, messages, .. } = &node.shared.metrics;
    assert!(messages.get() <= allowed, "{}", messages.get());
    assert!((20_000 - over_budget.get()) * REPLICAS as u64 <= allowed, "{}", over_budget.get());
}

#[tokio::test]
async fn lookups_that_find_holders_are_not_rationed() {
    let fleet = Fleet::connected(6, &format!("{PATIENT}\nkademlia_budget = 10")).await;
    fleet.announce(600, 6).await;
    assert_eq!(fleet.found(600, 6).await, 600);
}

#[tokio::test]
async fn an_edge_with_another_secret_neither_announces_nor_finds() {
    let (ours, theirs) = (identity(), identity());
    let mut fleet = Fleet::planned(4, PATIENT).await;
    [&ours, &ours, &ours, &theirs].into_iter().for_each(|identity| fleet.start_next(identity));
    let stranger = fleet.nodes.pop().unwrap();
    fleet.until(|node| node.shared.metrics.peers.get() == 2).await;
    stranger.announce(stored(1));
    fleet.announce(1, 1).await;
    assert_eq!(stranger.holders(key(0)).await, []);
    assert_eq!(fleet.nodes[0].holders(key(1)).await, []);
    assert_eq!(stranger.shared.metrics.peers.get(), 0);
}
