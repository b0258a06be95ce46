//! Finds the edges that hold an object. Every answer is a hint: the holder may have dropped it.

mod budget;
mod chord;
mod digests;
mod holder;
mod interface;
mod kademlia;
mod metrics;
mod records;
mod rekeyed;
mod roles;
mod search;

use std::sync::Arc;

use futures_util::FutureExt;

pub use digests::Publisher;
pub use holder::Holder;
pub use interface::{Stored, lookup_timeout};
pub use search::Search;

use super::distances::Distances;
use crate::config::directory::Dht;
use crate::mesh::digest::DigestKey;
use crate::node::Base;
use chord::Chord;
use digests::Digests;
use rekeyed::Rekeyed;
use search::{Counted, Metrics};

/// The directories that the config turns on, cheapest first. They run until it is dropped.
pub struct Directories {
    directories: Vec<Counted>,
    pub publisher: Arc<Publisher>,
    routes: axum::Router,
    distances: Distances,
}

impl Directories {
    /// `contents` lists what the edge `name` has stored.
    pub fn start<F: Future<Output = Vec<DigestKey>> + Send + 'static>(
        base: &Base,
        name: &str,
        distances: Distances,
        contents: impl Fn() -> F + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let config = base.config.borrow().clone();
        let metrics = Metrics::register(&base.registry)?;
        let (mut directories, mut routes) = (Vec::new(), axum::Router::new());
        let publisher =
            Publisher::new(Arc::new(move || contents().boxed()), base.config.subscribe());
        if config.directory.digests {
            routes = publisher.routes();
            let client = base.client.clone();
            let digests = Digests::start(name, base.config.subscribe(), client, &base.registry)?;
            directories.push(metrics.count("digest", digests));
        }
        if let Some(id) =
            config.edge_named(name).filter(|_| config.directory.dht == Some(Dht::Kademlia))
        {
            directories.push(
                metrics.count("kademlia", Rekeyed::start(base, &config[id], distances.clone())?),
            );
        }
        if config.directory.dht == Some(Dht::Chord) {
            let chord = Chord::start(base, name, distances.clone())?;
            routes = routes.merge(chord.routes());
            directories.push(metrics.count("chord", chord));
        }
        Ok(Self { directories, publisher, routes, distances })
    }

    /// For the peer port.
    pub fn routes(&self) -> axum::Router {
        self.routes.clone()
    }

    /// Tells the fleet that this edge has stored an object.
    pub fn announce(&self, stored: Stored) {
        self.directories.iter().for_each(|counted| counted.directory.announce(stored));
    }

    pub fn search(&self, key: DigestKey) -> Search<'_> {
        Search::new(&self.directories, &self.distances, key)
    }
}
