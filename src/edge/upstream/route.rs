//! Whom a fill asks, in turn: its parent in the tree, holders, siblings, the shield, the origin. A peer
//! that is expected to be slower than what comes after it, by more than `peering.max_delay`, is left out.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::task::AbortOnDropHandle;

use super::backend::Backend;
use super::failure::Failure;
use super::feed::Feed;
use super::interface::{Fetch, Upstream};
use super::link::{HOLDER_WITHIN, Link, Links};
use super::metrics::{Kind, Metrics};
use super::pace::RATED_BYTES;
use super::peer::Peer;
use super::reply::Reply;
use super::sibling::Asked;
use super::survey::survey;
use crate::config::{EdgeId, Name};
use crate::edge::directory::{Directories, Search, Stored, lookup_timeout};
use crate::edge::distances::Distances;
use crate::edge::object::Object;
use crate::edge::siblings::Siblings;
use crate::mesh::digest;
use crate::node::Base;

/// How many peers of one kind a fill tries.
const TRIES: usize = 3;

/// What the routes of all services share.
pub struct Upstreams {
    links: Arc<Links>,
    directories: Directories,
    siblings: Siblings,
    metrics: Metrics,
    _survey: AbortOnDropHandle<()>,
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
    pointer: Option<Name>,
    /// Those yet to be asked, the next last. `None` until they have been looked for.
    siblings: Option<Vec<Asked<'a>>>,
    /// The time lost to holders that did not answer.
    lost: Duration,
    /// It has yet to try a detour, and may.
    may_detour: bool,
}

impl Upstreams {
    pub fn start(
        base: &Base,
        name: &str,
        distances: Distances,
        directories: Directories,
        siblings: Siblings,
        metrics: Metrics,
    ) -> Self {
        let links = Arc::new(Links::new(base.client.clone(), distances));
        let survey = tokio::spawn(survey(links.clone(), name.into(), base.config.subscribe()));
        Self { links, directories, siblings, metrics, _survey: AbortOnDropHandle::new(survey) }
    }

    /// With `direct`, no peer is asked.
    pub fn route<'a>(&'a self, backend: &'a Backend, direct: bool) -> Route<'a> {
        Route {
            upstreams: self,
            backend,
            stage: if direct { Kind::Origin } else { Kind::Parent },
            tries: 0,
            passed: Vec::new(),
            answering: None,
            holders: None,
            pointer: None,
            siblings: None,
            lost: Duration::ZERO,
            may_detour: !direct,
        }
    }

    /// Makes this edge an upstream of others, for an object that it has stored.
    pub fn announce(&self, object: &Object, from: Kind) {
        let (key, size) = (object.digest_key, object.length.unwrap_or(0));
        self.directories.announce(Stored { key, size, relayed: from.is_relayed() });
    }

    /// What a miss at the key's home waits. Zero if this edge has only ever asked its region.
    pub fn first_byte(&self, backend: &Backend) -> Duration {
        self.round_trip(backend).max(backend.origin.pace.lock().first_byte().unwrap_or_default())
    }

    /// About the least that asking for more of an object takes. Zero while that is unknown.
    pub fn round_trip(&self, backend: &Backend) -> Duration {
        let shield =
            backend.service().shield.map(|it| self.links.distances.to(&backend.config[it].name));
        shield.max(backend.origin.pace.lock().round_trip()).unwrap_or_default()
    }
}

impl<'a> Route<'a> {
    /// Asks `taker` first, if any peer may be asked.
    pub fn follow(&mut self, taker: Name) {
        if self.stage == Kind::Parent {
            (self.stage, self.pointer) = (Kind::Pointer, Some(taker));
        }
    }

    /// Asks until someone answers.
    pub async fn open(&mut self, fetch: &Fetch<'_>) -> Result<Reply, Failure> {
        if let Some(reply) = self.ask_peers(fetch).await? {
            return Ok(reply);
        }
        let failure = match self.backend.origin.fetch(fetch).await {
            Ok(reply) => return reply.ok_or(Failure::Gap),
            Err(failure) => failure,
        };
        // This may be the request that finds the path to be cut.
        if self.may_detour && !self.backend.origin.is_reachable() {
            (self.stage, self.tries) = (Kind::Detour, 0);
        }
        self.ask_peers(fetch).await?.ok_or(failure)
    }

    /// Moves on from a transfer that failed. False if there is nobody after it.
    pub async fn move_on(&mut self, broken: Feed) -> bool {
        let is_sibling = broken.kind() == Kind::Sibling;
        let Some(link) = broken.peer else { return is_sibling };
        self.give_up_on(&link).await;
        true
    }

    /// Moves on from the last reply, which was of no use. False if there is nobody after it.
    pub fn reject(&mut self) -> bool {
        self.passed.extend(self.answering.take());
        // What a parent cannot get, those above it cannot either, whereas each holder has its own copy.
        if matches!(self.stage, Kind::Parent | Kind::Shield) {
            self.tries = TRIES;
        }
        self.stage != Kind::Origin
    }

    async fn ask_peers(&mut self, fetch: &Fetch<'_>) -> Result<Option<Reply>, Failure> {
        let started = Instant::now();
        loop {
            let Some(link) = self.next_peer(fetch).await else {
                if self.stage != Kind::Sibling {
                    return Ok(None);
                }
                if let Some(reply) = self.ask_siblings(fetch).await {
                    return Ok(Some(reply));
                }
                (self.stage, self.tries) = (Kind::Shield, 0);
                continue;
            };
            let (is_holder, asked) = (self.stage == Kind::Holder, Instant::now());
            // However many holders are cut off, a miss loses the time of one.
            let shares_time = is_holder && self.backend.config.peering.timeout.is_none();
            let within = if shares_time {
                link.holder_timeout.saturating_sub(self.lost)
            } else {
                Duration::MAX
            };
            if within <= link.first_byte {
                continue;
            }
            let peer = Peer { link, counts: self.upstreams.metrics.of(self.stage), within };
            let reply = tokio::select! {
                biased;
                reply = peer.fetch(fetch) => reply,
                never = self.doubt_shield(fetch, &peer.link), if self.stage == Kind::Shield => match never {},
            };
            self.answering = Some(peer.link.name.clone());
            match reply {
                Ok(Some(reply)) if !is_holder || self.keeps_pace(&peer.link, &reply) => {
                    return Ok(Some(reply));
                }
                Ok(Some(_)) => _ = self.reject(),
                Ok(None) => {
                    self.holders.as_ref().filter(|_| is_holder).inspect(|it| it.false_hit());
                    self.reject();
                }
                Err(_) => {
                    self.lost += if is_holder { asked.elapsed() } else { Duration::ZERO };
                    self.give_up_on(&peer.link).await;
                }
            }
            // The peer has sat out the origin's silence, and a stale copy spares a second wait.
            if fetch.stale.is_some() && started.elapsed() >= fetch.service.cache.origin_timeout {
                return Err(Failure::TimedOut);
            }
            // So has a detour, and the origin is most likely down for everyone.
            if self.stage == Kind::Detour && asked.elapsed() >= fetch.service.cache.connect_timeout
            {
                self.tries = TRIES;
            }
        }
    }

    async fn ask_siblings(&mut self, fetch: &Fetch<'_>) -> Option<Reply> {
        if self.upstreams.siblings.is_empty()
            || fetch.overrides.is_some_and(|it| it.partition != 0)
            || !fetch.service.suits_siblings()
        {
            return None;
        }
        if self.siblings.is_none() {
            self.siblings = Some(Box::pin(self.find_siblings(fetch)).await);
        }
        loop {
            if let Ok(Some(reply)) = self.siblings.as_mut()?.pop()?.fetch(fetch).await {
                return Some(reply);
            }
        }
    }

    /// Those that hold the object, and then those that take misses. The first is last.
    fn find_siblings(&self, fetch: &Fetch) -> impl Future<Output = Vec<Asked<'a>>> + use<'a> {
        let (Upstreams { siblings, metrics, .. }, Backend { config, via, .. }) =
            (self.upstreams, self.backend);
        let (url, is_stale) = (fetch.service.url_of(fetch.key).concat(), fetch.stale.is_some());
        async move {
            let holders = if is_stale {
                Vec::new()
            } else {
                siblings.holders(&url, lookup_timeout(config, Duration::ZERO)).await
            };
            let holders = holders
                .into_iter()
                .take(TRIES)
                .map(|it| (it, Some(config.peering.timeout.unwrap_or(HOLDER_WITHIN))));
            let all =
                holders.chain(siblings.parents(&url).into_iter().take(TRIES).map(|it| (it, None)));
            all.rev()
                .map(|(sibling, from_store_within)| Asked {
                    sibling,
                    from_store_within,
                    via,
                    counts: metrics.of(Kind::Sibling),
                })
                .collect()
        }
    }

    /// A cut takes a whole region. While one of its edges is silent, those that would be asked next
    /// are pinged too, so that a miss does not sit out each in turn.
    async fn doubt_shield(&self, fetch: &Fetch<'_>, silent: &Link) -> Infallible {
        let Self { backend, upstreams, .. } = *self;
        tokio::time::sleep(silent.timeout / 5).await;
        let mut asked = vec![silent.name.clone()];
        while asked.len() < TRIES {
            let is_next = |id: EdgeId| {
                let name = &backend.config[id].name;
                !asked.contains(name) && !upstreams.links.is_suspect(name)
            };
            let Some(next) = backend.tree.shield(fetch.id, fetch.service.shield, is_next) else {
                break;
            };
            let link = upstreams.links.to_edge(&backend.config, next);
            link.doubt();
            asked.push(link.name);
        }
        std::future::pending().await
    }

    /// If the peer is dead, the next of its kind takes over.
    async fn give_up_on(&mut self, link: &Link) {
        self.answering = None;
        self.passed.push(link.name.clone());
        if self.stage == Kind::Holder {
            link.doubt();
        } else if link.is_alive(Instant::now()).await {
            self.reject();
        }
    }

    async fn next_peer(&mut self, fetch: &Fetch<'_>) -> Option<Link> {
        loop {
            let link = match self.stage {
                Kind::Sibling | Kind::Origin => return None,
                _ if self.tries >= TRIES => None,
                Kind::Pointer => {
                    let (config, taker) =
                        (&self.backend.config, self.pointer.take().filter(|it| self.is_usable(it)));
                    taker
                        .and_then(|it| config.edge_named(&it))
                        .map(|id| self.upstreams.links.to_edge(config, id))
                }
                Kind::Parent => self.parent(fetch).await,
                // Others' copies of a stale object are most likely just as old.
                Kind::Holder if fetch.stale.is_some() => None,
                Kind::Holder => self.holder(fetch).await,
                Kind::Shield => self.shield(fetch),
                Kind::Detour => self.detour(fetch),
            };
            if link.is_some() {
                self.tries += 1;
                return link;
            }
            (self.stage, self.tries) = (Kind::ALL[self.stage as usize + 1], 0);
        }
    }

    async fn parent(&mut self, fetch: &Fetch<'_>) -> Option<Link> {
        let parent = self.backend.tree.parent(fetch.id, self.in_service(fetch))?;
        let link = self.upstreams.links.to_edge(&self.backend.config, parent);
        self.is_near_enough(&link, fetch).await.then_some(link)
    }

    async fn holder(&mut self, fetch: &Fetch<'_>) -> Option<Link> {
        let Upstreams { links, directories, .. } = self.upstreams;
        loop {
            let search = || directories.search(digest::key_of(&fetch.service.url_of(fetch.key)));
            let link = links
                .to(&self.backend.config, self.holders.get_or_insert_with(search).next().await?);
            // A drained edge is no one's parent, but what it holds is as good as ever.
            if self.is_usable(&link.name) && self.is_near_enough(&link, fetch).await {
                return Some(link);
            }
        }
    }

    /// However far it is: sparing the origin is the operator's choice.
    fn shield(&self, fetch: &Fetch) -> Option<Link> {
        let home =
            self.backend.tree.shield(fetch.id, fetch.service.shield, self.in_service(fetch))?;
        Some(self.upstreams.links.to_edge(&self.backend.config, home))
    }

    /// One edge of each region, the nearest first, since a whole site may have lost its path.
    fn detour(&mut self, fetch: &Fetch) -> Option<Link> {
        let (Backend { config, tree, origin, .. }, links) = (self.backend, &self.upstreams.links);
        if origin.is_reachable() {
            return None;
        }
        self.may_detour = false;
        let mut regions: Vec<_> = tree
            .regions()
            .enumerate()
            .filter(|&(at, region)| at == 0 || fetch.service.steering.allows(region))
            .map(|(_, region)| region)
            .collect();
        regions[1..].sort_by_key(|&region| links.distances.to(&config[region].name));
        let is_tried = |id: &EdgeId| self.passed.contains(&config[*id].name);
        let in_service = |id: EdgeId| is_tried(&id) || self.in_service(fetch)(id);
        let mut edges =
            regions.into_iter().filter_map(|region| tree.other(region, fetch.id, in_service));
        edges.find(|id| !is_tried(id)).map(|id| links.to_edge(config, id))
    }

    /// Whether its first byte is expected no later than `max_delay` after the shield's or the origin's.
    async fn is_near_enough(&mut self, link: &Link, fetch: &Fetch<'_>) -> bool {
        let time = link.first_byte.saturating_sub(self.backend.config.peering.max_delay);
        if time.is_zero() {
            return true;
        }
        match self.shield(fetch) {
            Some(shield) => time <= shield.first_byte,
            None => !self.backend.origin.answers_within(time).await,
        }
    }

    /// False if a far holder's body is so large that starting again at the origin is clearly faster.
    fn keeps_pace(&self, link: &Link, reply: &Reply) -> bool {
        let (origin, max_delay) = (&self.backend.origin, self.backend.config.peering.max_delay);
        let is_slower = || {
            let (bytes, now) =
                (reply.feed.remaining().filter(|it| *it >= RATED_BYTES)?, Instant::now());
            let pace = origin.pace.lock();
            let direct = pace.first_byte()?.checked_add(pace.time_for(bytes, now)?)?;
            // Rates vary by a quarter from one transfer to the next.
            Some(link.pace.lock().time_for(bytes, now)?.saturating_sub(max_delay) / 4 * 3 > direct)
        };
        link.first_byte <= max_delay
            || self.backend.service().shield.is_some()
            || origin.is_down()
            || is_slower() != Some(true)
    }

    fn is_usable(&self, name: &Name) -> bool {
        !self.passed.contains(name) && !self.upstreams.links.is_suspect(name)
    }

    /// Whether an edge is usable, and neither down nor drained.
    fn in_service(&self, fetch: &Fetch) -> impl Fn(EdgeId) -> bool {
        let unavailable = fetch.purges.unavailable();
        move |id| {
            let name = &self.backend.config[id].name;
            !unavailable.contains(name.as_str()) && self.is_usable(name)
        }
    }
}
