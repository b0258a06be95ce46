//! Finds the edges that hold an object. Every answer is a hint: the holder may have dropped it.

mod digests;
mod holder;
mod kademlia;
mod search;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

pub use digests::{DigestKey, digest_key};
pub use holder::Holder;
pub use search::Search;

use crate::node::{Base, listen};
use digests::Digests;
use kademlia::Kademlia;
use search::{Counted, Metrics};

/// For this long after a start, misses wait for the first word from the other edges. Otherwise a
/// new edge would send its first burst to the origin.
const JOIN_WITHIN: Duration = Duration::from_secs(1);

/// The directories that the config turns on, cheapest first. They run until it is dropped.
pub struct Directory {
    sources: Vec<Counted>,
    routes: axum::Router,
}

/// One way to learn who holds what.
trait Source: Send + Sync {
    /// Other edges that may hold the object, nearest first. The wait is bounded.
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>>;

    /// Hears that this edge has stored an object. It never waits.
    fn announce(&self, _key: DigestKey, _size: u64) {}
}

impl Directory {
    /// `contents` lists what the edge `name` has stored.
    pub fn start<F: Future<Output = Vec<DigestKey>> + Send + 'static>(
        base: &Base,
        name: &str,
        contents: impl Fn() -> F + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let config = base.config.borrow().clone();
        let metrics = Metrics::register(&base.registry)?;
        let (mut sources, mut routes) = (Vec::new(), axum::Router::new());
        if config.directory.digests {
            let contents = Arc::new(move || contents().boxed());
            routes = digests::routes(contents, base.config.subscribe());
            let client = base.client.clone();
            let digests = Digests::start(name, base.config.subscribe(), client, &base.registry)?;
            sources.push(metrics.count("digest", digests));
        }
        if let Some(id) = config.edge_named(name).filter(|_| config.directory.kademlia) {
            let listeners = listen::tcp(&config[id].listen, config[id].ports.dht, "ports.dht")?;
            let config = base.config.subscribe();
            let kademlia =
                Kademlia::start(name, config, &base.identity, listeners, &base.registry)?;
            sources.push(metrics.count("kademlia", kademlia));
        }
        Ok(Self { sources, routes })
    }

    /// For the peer port.
    pub fn routes(&self) -> axum::Router {
        self.routes.clone()
    }

    /// Tells the fleet that this edge has stored an object of `size` bytes.
    pub fn announce(&self, key: DigestKey, size: u64) {
        self.sources.iter().for_each(|counted| counted.source.announce(key, size));
    }

    pub fn search(&self, key: DigestKey) -> Search<'_> {
        Search::new(&self.sources, key)
    }
}
