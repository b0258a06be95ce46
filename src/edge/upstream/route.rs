//! Whom a fill asks, in turn: its parent in the tree, holders, the shield, the origin.

use std::time::Instant;

use super::backend::Backend;
use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::link::{Link, Links};
use super::metrics::{Kind, Metrics};
use super::peer::Peer;
use super::reply::Reply;
use crate::config::{EdgeId, Name};
use crate::edge::directory::{Directories, Search, digest_key};
use crate::edge::object::Object;
use crate::fleet::Client;

/// How many peers of one kind a fill tries.
const TRIES: usize = 3;

/// What the routes of all services share.
pub struct Upstreams {
    links: Links,
    directories: Directories,
    metrics: Metrics,
}

/// A fill's way through its upstreams. It only goes forward, so it ends at the origin.
pub struct Route<'a> {
    upstreams: &'a Upstreams,
    backend: &'a Backend,
    stage: Kind,
    tries: usize,
    /// Peers that have failed this fill.
    passed: Vec<Name>,
    /// The peer that gave the last reply.
    answering: Option<Name>,
    holders: Option<Search<'a>>,
}

impl Upstreams {
    pub fn new(client: Client, directories: Directories, metrics: Metrics) -> Self {
        Self { links: Links::new(client), directories, metrics }
    }

    /// With `direct`, no peer is asked.
    pub fn route<'a>(&'a self, backend: &'a Backend, direct: bool) -> Route<'a> {
        let stage = if direct { Kind::Origin } else { Kind::Parent };
        Route {
            upstreams: self,
            backend,
            stage,
            tries: 0,
            passed: Vec::new(),
            answering: None,
            holders: None,
        }
    }

    /// Makes this edge an upstream of others, for an object that it has stored.
    pub fn announce(&self, object: &Object) {
        self.directories.announce(object.digest_key, object.length.unwrap_or(0));
    }
}

impl Route<'_> {
    /// Asks until someone answers.
    pub async fn open(&mut self, fetch: &Fetch<'_>) -> Result<Reply, Failure> {
        let started = Instant::now();
        while let Some(link) = self.next_peer(fetch).await {
            let peer = Peer { link, counts: self.upstreams.metrics.of(self.stage) };
            match peer.fetch(fetch).await {
                Ok(Some(reply)) => {
                    self.answering = Some(peer.link.name);
                    return Ok(reply);
                }
                Ok(None) => {
                    if let (Kind::Holder, Some(holders)) = (self.stage, &self.holders) {
                        holders.false_hit();
                    }
                    self.pass_over(&peer.link);
                }
                Err(_) => self.give_up_on(&peer.link).await,
            }
            // The peer has sat out the origin's silence, and a stale copy spares a second wait.
            if fetch.stale.is_some() && started.elapsed() >= fetch.service.cache.origin_timeout {
                return Err(Failure::TimedOut);
            }
        }
        self.backend.origin.fetch(fetch).await?.ok_or(Failure::Gap)
    }

    /// Moves on from a transfer that failed. False if there is nobody after it.
    pub async fn move_on(&mut self, broken: Feed) -> bool {
        let Some(link) = broken.peer else { return false };
        self.give_up_on(&link).await;
        true
    }

    /// Moves on from the last reply, which was of no use. False if there is nobody after it.
    pub fn reject(&mut self) -> bool {
        self.passed.extend(self.answering.take());
        if self.stage != Kind::Holder {
            self.tries = TRIES;
        }
        self.stage != Kind::Origin
    }

    /// If the peer is dead, the next of its kind takes over.
    async fn give_up_on(&mut self, link: &Link) {
        match link.is_alive(Instant::now()).await {
            true => self.pass_over(link),
            false => self.passed.push(link.name.clone()),
        }
    }

    /// What a parent cannot get, those above it cannot either, whereas each holder has its own copy.
    fn pass_over(&mut self, link: &Link) {
        self.passed.push(link.name.clone());
        self.reject();
    }

    async fn next_peer(&mut self, fetch: &Fetch<'_>) -> Option<Link> {
        let Backend { config, tree, .. } = self.backend;
        let Upstreams { links, directories, .. } = self.upstreams;
        let timeout = config.peering.timeout;
        let link_to = |id: EdgeId| links.to(&config[id].name, config[id].peer_address(), timeout);
        let usable = |name: &Name| !self.passed.contains(name) && !links.is_suspect(name);
        // A drained edge is no one's parent, but what it holds is as good as ever.
        let unavailable = fetch.purges.unavailable();
        let in_tree = |id: EdgeId| {
            !unavailable.contains(config[id].name.as_str()) && usable(&config[id].name)
        };
        loop {
            let link = match self.stage {
                Kind::Origin => return None,
                _ if self.tries >= TRIES => None,
                Kind::Parent => tree.parent(fetch.id, in_tree).map(link_to),
                Kind::Shield => tree.shield(fetch.id, fetch.service.shield, in_tree).map(link_to),
                // Others' copies of a stale object are most likely just as old.
                Kind::Holder if fetch.stale.is_some() => None,
                Kind::Holder => {
                    let search =
                        || directories.search(digest_key(&fetch.service.origin, fetch.key));
                    match self.holders.get_or_insert_with(search).next().await {
                        Some(holder) if !usable(&holder.name) => continue,
                        holder => holder.map(|it| links.to(&it.name, it.address, timeout)),
                    }
                }
            };
            if link.is_some() {
                self.tries += 1;
                return link;
            }
            (self.stage, self.tries) = (Kind::ALL[self.stage as usize + 1], 0);
        }
    }
}
