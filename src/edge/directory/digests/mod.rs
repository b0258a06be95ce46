//! Cache digests: free to consult and complete, but up to a minute old.

mod neighbour;
mod publisher;

use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use prometheus::Registry;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

pub use publisher::Publisher;

use super::Holder;
use super::holder::nearest_first;
use super::interface::{Directory, JOIN_WITHIN};
use crate::config::Config;
use crate::fleet::Client;
use crate::mesh::digest::DigestKey;
use neighbour::{Fetcher, Neighbour};

/// The digests of the nearest edges, kept fresh until it is dropped.
pub struct Digests {
    neighbours: Arc<ArcSwap<Vec<Followed>>>,
    joined_by: Instant,
    _reloads: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Followed {
    neighbour: Arc<Neighbour>,
    _fetches: Arc<AbortOnDropHandle<()>>,
}

impl Digests {
    pub fn start(
        name: &str,
        mut config: watch::Receiver<Arc<Config>>,
        client: Client,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let fetcher = Fetcher::new(config.clone(), client, registry)?;
        let neighbours = Arc::new(ArcSwap::from_pointee(follow(name, &[], &fetcher)));
        let (name, current) = (name.to_string(), neighbours.clone());
        let reloads = tokio::spawn(async move {
            while config.changed().await.is_ok() {
                current.store(follow(&name, &current.load(), &fetcher).into());
            }
        });
        let joined_by = Instant::now() + JOIN_WITHIN;
        Ok(Self { neighbours, joined_by, _reloads: AbortOnDropHandle::new(reloads) })
    }
}

impl Directory for Digests {
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>> {
        Box::pin(async move {
            let mut holders = Vec::new();
            for Followed { neighbour, .. } in self.neighbours.load_full().iter() {
                if !neighbour.tried.initialized() && Instant::now() < self.joined_by {
                    let _ = timeout_at(self.joined_by, neighbour.tried.wait()).await;
                }
                holders.extend(neighbour.may_hold(&key).then(|| neighbour.holder.clone()));
            }
            holders
        })
    }
}

/// The neighbours that the config gives `name`. Those among `known` keep their digests.
fn follow(name: &str, known: &[Followed], fetcher: &Fetcher) -> Vec<Followed> {
    let config = fetcher.config.borrow().clone();
    let start = |holder| {
        let neighbour = Arc::new(Neighbour::new(holder));
        let fetches = tokio::spawn(fetcher.clone().follow(neighbour.clone()));
        Followed { neighbour, _fetches: Arc::new(AbortOnDropHandle::new(fetches)) }
    };
    let keep_or_start = |holder| {
        let kept = known.iter().find(|known| known.neighbour.holder == holder);
        kept.cloned().unwrap_or_else(|| start(holder))
    };
    let nearest = nearest_first(&config, name).into_iter().map(|edge| Holder::new(&config, edge));
    nearest.take(config.directory.digest_neighbours).map(keep_or_start).collect()
}
