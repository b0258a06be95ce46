//! Other edges: whom to ask for an object, how to ask, and how to answer.

mod liveness;
mod server;
mod tree;
pub mod wire;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use axum::Router;
use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;

pub use server::Server;
pub use tree::{Level, Tree};
pub use wire::is_internal;

use super::directory::{Directories, Search};
use super::failure::Failure;
use super::object::{Entry, Object};
use super::store::{DigestKey, Store};
use crate::config::Name;
use crate::fleet::Client;
use crate::node::Base;
use liveness::Liveness;

/// A silent peer is pinged after this part of the peer timeout.
const PING_AFTER: f32 = 0.25;

pub struct Peers {
    client: Client,
    directory: Directories,
    liveness: Liveness,
}

/// A peer, and how long it may show no sign of life.
#[derive(Clone)]
pub struct Link {
    pub name: Name,
    pub address: SocketAddr,
    pub timeout: Duration,
}

impl Peers {
    pub fn start(base: &Base, name: &str, store: Store<Entry>) -> anyhow::Result<Self> {
        let contents = move || {
            let store = store.clone();
            async move { store.digest_keys().await }
        };
        Ok(Self {
            client: base.client.clone(),
            directory: Directories::start(base, name, contents)?,
            liveness: Liveness::new(base.client.clone()),
        })
    }

    pub fn routes(&self) -> Router {
        self.directory.routes().route(wire::PING_PATH, axum::routing::get(async || ()))
    }

    pub fn announce(&self, object: &Object) {
        self.directory.announce(object.digest_key, object.length.unwrap_or(0));
    }

    pub fn search(&self, key: DigestKey) -> Search<'_> {
        self.directory.search(key)
    }

    pub async fn send(
        &self,
        peer: &Link,
        request: Request<Bytes>,
    ) -> Result<Response<Incoming>, Failure> {
        self.client.send(peer.address, request).await.map_err(|error| Failure::connection(&error))
    }

    /// Waits for `work` for as long as `peer` answers pings.
    pub async fn while_alive<T>(
        &self,
        peer: &Link,
        work: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        let death = async {
            loop {
                let since = Instant::now();
                tokio::time::sleep(peer.timeout.mul_f32(PING_AFTER)).await;
                if !self.liveness.is_alive(peer, since).await {
                    return Failure::TimedOut;
                }
            }
        };
        tokio::select! {
            biased;
            result = work => Ok(result),
            failure = death => Err(failure),
        }
    }

    /// Finds out now, unless the peer is already known to be dead.
    pub async fn is_alive(&self, peer: &Link) -> bool {
        self.liveness.is_alive(peer, Instant::now()).await
    }

    pub fn is_suspect(&self, peer: &Link) -> bool {
        self.liveness.is_suspect(&peer.name)
    }
}
