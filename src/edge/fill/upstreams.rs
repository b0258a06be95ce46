//! Whom a fill asks, in turn: its parent in the tree, holders, the shield, the origin.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::header::RANGE;
use http::{HeaderMap, Method};
use tokio::time::timeout;

use super::{Feed, Fill, Reply};
use crate::caching::conditional::add_validators;
use crate::caching::freshness::birth;
use crate::caching::range::{END, range_field};
use crate::config::{EdgeId, Name};
use crate::edge::directory::{Search, digest_key};
use crate::edge::failure::Failure;
use crate::edge::object::Object;
use crate::edge::origin::{self, Upload};
use crate::edge::peers::{Level, Link, wire};
use crate::edge::settings::Settings;
use crate::edge::{Edge, now};

/// How many peers of one kind a fill tries.
const TRIES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Upstream {
    Parent,
    /// An edge that a directory says has the object. It answers from its store alone.
    Holder,
    /// The key's home in the service's shield region.
    Shield,
    Origin,
}

impl Upstream {
    pub const ALL: [Self; 4] = [Self::Parent, Self::Holder, Self::Shield, Self::Origin];

    pub fn name(self) -> &'static str {
        ["parent", "holder", "shield", "origin"][self as usize]
    }
}

/// A fill's way through its upstreams. It only goes forward, so it ends at the origin.
pub struct Upstreams<'a> {
    edge: &'a Arc<Edge>,
    fill: &'a Fill,
    stage: Upstream,
    tries: usize,
    /// Peers that have failed this fill.
    passed: Vec<Name>,
    holders: Option<Search<'a>>,
}

impl<'a> Upstreams<'a> {
    pub fn new(edge: &'a Arc<Edge>, fill: &'a Fill) -> Self {
        // Credentials make a response private as a rule, and what is private skips the tree.
        let direct = fill.want.is_authorized()
            || edge.hints.is_unshared(&fill.want)
            || edge.hints.has_changed(fill.want.id)
            || edge.purges.ask(fill.want.service().lease).is_none();
        let stage = if direct { Upstream::Origin } else { Upstream::Parent };
        Self { edge, fill, stage, tries: 0, passed: Vec::new(), holders: None }
    }

    /// Asks for `span` until someone answers. With `stale`, the answer may be a 304.
    pub async fn open(
        &mut self,
        span: &Range<u64>,
        stale: Option<&Object>,
    ) -> Result<Reply, Failure> {
        let mut headers = self.fill.want.headers.clone();
        if *span != (0..END) {
            headers.insert(RANGE, range_field(span));
        }
        // Others' copies of a stale object are most likely just as old.
        while let Some(peer) = self.next_peer(stale.is_none()).await {
            let counts = self.edge.metrics.of_upstream(self.stage);
            match self.ask_peer(&peer, headers.clone(), stale).await {
                Ok(Some(reply)) => {
                    counts.answered.inc();
                    return Ok(reply);
                }
                Ok(None) => {
                    counts.refused.inc();
                    if let (Upstream::Holder, Some(holders)) = (self.stage, &self.holders) {
                        holders.false_hit();
                    }
                    self.pass_over(&peer);
                }
                Err(failure) => {
                    counts.failed.inc();
                    tracing::debug!("cannot fill from {}: {failure}", peer.name);
                    self.give_up_on(&peer).await;
                }
            }
        }
        let reply = self.ask_origin(headers, stale).await;
        let counts = self.edge.metrics.of_upstream(Upstream::Origin);
        if reply.is_ok() { &counts.answered } else { &counts.failed }.inc();
        reply
    }

    /// Moves on from a peer whose transfer failed. If it is dead, the next of its kind takes over.
    pub async fn give_up_on(&mut self, peer: &Link) {
        match self.edge.peers.is_alive(peer).await {
            true => self.pass_over(peer),
            false => self.passed.push(peer.name.clone()),
        }
    }

    /// Moves on from a peer that is alive and of no use. What a parent cannot get, those above it
    /// cannot either, whereas each holder has its own copy.
    pub fn pass_over(&mut self, peer: &Link) {
        self.passed.push(peer.name.clone());
        if self.stage != Upstream::Holder {
            self.tries = TRIES;
        }
    }

    async fn next_peer(&mut self, holders_help: bool) -> Option<Link> {
        let (edge, want) = (self.edge, &self.fill.want);
        let Settings { config, tree, .. } = &*want.settings;
        let link = |name: &Name, address| Link {
            name: name.clone(),
            address,
            timeout: config.peering.timeout,
        };
        let link_to = |id: EdgeId| link(&config[id].name, config[id].peer_address());
        let usable =
            |peer: &Link| !self.passed.contains(&peer.name) && !edge.peers.is_suspect(peer);
        // A drained edge is no one's parent, but what it holds is as good as ever.
        let unavailable = edge.purges.unavailable();
        let in_tree =
            |id: EdgeId| !unavailable.contains(config[id].name.as_str()) && usable(&link_to(id));
        loop {
            let peer = match self.stage {
                Upstream::Origin => return None,
                _ if self.tries >= TRIES => None,
                Upstream::Parent => tree.parent(want.id, in_tree).map(link_to),
                Upstream::Shield => {
                    tree.shield(want.id, want.service().shield, in_tree).map(link_to)
                }
                Upstream::Holder if holders_help => {
                    let search =
                        || edge.peers.search(digest_key(&want.service().origin, &want.key));
                    let holder = self.holders.get_or_insert_with(search).next().await;
                    match holder.map(|holder| link(&holder.name, holder.address)) {
                        Some(peer) if !usable(&peer) => continue,
                        peer => peer,
                    }
                }
                Upstream::Holder => None,
            };
            if peer.is_some() {
                self.tries += 1;
                return peer;
            }
            (self.stage, self.tries) = (Upstream::ALL[self.stage as usize + 1], 0);
        }
    }

    /// `None` if the peer declines, or this edge's lease does not let it rely on one.
    async fn ask_peer(
        &self,
        peer: &Link,
        headers: HeaderMap,
        stale: Option<&Object>,
    ) -> Result<Option<Reply>, Failure> {
        let (edge, want) = (self.edge, &self.fill.want);
        let service = want.service();
        let Some(asking) = edge.purges.ask(service.lease) else { return Ok(None) };
        let (level, silence) = match self.stage {
            Upstream::Holder => (Level::STORED_ONLY, peer.timeout),
            _ => (self.fill.level, service.cache.origin_timeout + peer.timeout),
        };
        let question = wire::Question {
            service: &service.name,
            key: &want.key,
            level,
            has: stale.map(|stale| stale.version),
        };
        let request = question.write(headers, asking.seen)?;
        let sent = now();
        let exchange = timeout(silence, edge.peers.send(peer, request));
        let response = edge.peers.while_alive(peer, exchange).await?;
        let (mut head, body) = response.map_err(|_| Failure::TimedOut)??.into_parts();
        let (version, born) = match wire::Label::take(&mut head.headers) {
            None => return Ok(None),
            Some(wire::Label::Unshared) => (None, sent),
            Some(wire::Label::Shared { version, age }) => (Some(version), sent.before(age)),
        };
        let feed = Feed::new(edge, body, self.stage, Some(peer.clone()), silence);
        let (status, headers) = (head.status, head.headers);
        Ok(Some(Reply { status, headers, feed, stamp: asking.stamp, born, version }))
    }

    async fn ask_origin(
        &self,
        mut headers: HeaderMap,
        stale: Option<&Object>,
    ) -> Result<Reply, Failure> {
        let (edge, want) = (self.edge, &self.fill.want);
        if let Some(stale) = stale {
            add_validators(&mut headers, &stale.headers);
        }
        let (stamp, sent, upload) = (edge.purges.stamp(), now(), Upload::Held(Bytes::new()));
        let response =
            origin::send(&want.settings, want.service, Method::GET, &want.key, headers, upload);
        let (head, body) = response.await?.into_parts();
        Ok(Reply {
            born: birth(&head.headers, sent, now()),
            feed: Feed::from_origin(edge, want.service(), body),
            status: head.status,
            headers: head.headers,
            version: None,
            stamp,
        })
    }
}
