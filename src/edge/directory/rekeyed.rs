//! Kademlia, joined anew whenever the fleet's secret changes, since its network and identities derive from that.

use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::holder::Holder;
use super::interface::{Directory, Stored};
use super::kademlia::Kademlia;
use super::metrics::Metrics;
use crate::config::Node;
use crate::edge::distances::Distances;
use crate::edge::store::DigestKey;
use crate::node::{Base, listen};

pub struct Rekeyed {
    current: Arc<ArcSwap<Kademlia>>,
    _follower: AbortOnDropHandle<()>,
}

impl Rekeyed {
    pub fn start(base: &Base, node: &Node, distances: Distances) -> anyhow::Result<Self> {
        let listeners: Vec<_> = listen::tcp(&node.listen, node.ports.dht, "ports.dht")?
            .into_iter()
            .map(TcpListener::into_std)
            .collect::<Result<_, _>>()?;
        let (name, config, identity, metrics) = (
            node.name.clone(),
            base.config.subscribe(),
            base.identity.clone(),
            Metrics::register(&base.registry, "kademlia")?,
        );
        let join = move || {
            let listeners = listeners
                .iter()
                .map(|it| TcpListener::from_std(it.try_clone()?))
                .collect::<Result<_, _>>()?;
            Kademlia::start(
                &name,
                config.clone(),
                &identity,
                listeners,
                distances.clone(),
                metrics.clone(),
            )
            .map(Arc::new)
        };
        let (mut changes, current) = (base.identity.changes(), Arc::new(ArcSwap::new(join()?)));
        let replaced = current.clone();
        let follower = tokio::spawn(async move {
            while changes.changed().await.is_ok() {
                match join() {
                    Ok(new) => replaced.store(new),
                    Err(error) => {
                        tracing::error!("Kademlia keeps the old secret until a restart: {error:#}")
                    }
                }
            }
        });
        Ok(Self { current, _follower: AbortOnDropHandle::new(follower) })
    }
}

impl Directory for Rekeyed {
    fn holders(&self, key: DigestKey) -> BoxFuture<'_, Vec<Holder>> {
        Box::pin(async move { self.current.load_full().look_up(key).await })
    }

    fn announce(&self, stored: Stored) {
        self.current.load().announce(stored);
    }
}
