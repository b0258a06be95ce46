//! What a router knows of the fleet, and the snapshots that it makes from that.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use prometheus::Registry;
use tokio::sync::watch;

use super::addresses::Addresses;
use super::clock::unix_millis;
use super::decisions::Decisions;
use super::drains::Drains;
use super::gossip::{Challenge, Challenges, Gossip, Sighting};
use super::health::Health;
use super::health::{Finding, State};
use super::member::Member;
use super::snapshot::{Loaded, Snapshot};
use super::status::{Distance, EdgeStatus, HotKey, NodeStatus, Status};
use super::traffic::{History, Sample};
use super::witnesses::Witnesses;
use crate::config::{EdgeId, Name, Node};
use crate::fleet::bundle::Head;
use crate::fleet::report::Report;
use crate::fleet::rollout::Stamp;
use crate::routing::{self, Controller, LostOrigins};

const HOT_KEYS_SHOWN: usize = 20;

pub struct Steering {
    own_name: Name,
    loaded: Arc<Loaded>,
    decisions: Arc<Decisions>,
    controller: Controller,
    /// Has every edge and router of the config, this one included.
    members: HashMap<String, Member>,
    drains: Drains,
    history: History,
    clash: Option<Head>,
    snapshot: Arc<ArcSwap<Snapshot>>,
    unavailable: watch::Sender<BTreeSet<String>>,
}

impl Steering {
    pub fn new(
        own_name: Name,
        loaded: Loaded,
        drains: Drains,
        registry: &Registry,
        now: Instant,
    ) -> anyhow::Result<Self> {
        let loaded = Arc::new(loaded);
        let decisions = Arc::new(Decisions::new(loaded.config.clone(), registry)?);
        let mut controller = Controller::new(&loaded.config, now)?;
        let first = Snapshot {
            loaded: loaded.clone(),
            table: controller.tick(now, |_| routing::State::Up),
            decisions: decisions.clone(),
            routers_offered: Vec::new(),
            addresses: Addresses::default(),
            challenges: Vec::new(),
        };
        let mut steering = Self {
            members: Member::all(&loaded.config, HashMap::new(), now),
            snapshot: Arc::new(ArcSwap::from_pointee(first)),
            unavailable: watch::Sender::default(),
            history: History::default(),
            clash: None,
            own_name,
            loaded,
            decisions,
            controller,
            drains,
        };
        steering.set_challenges(Vec::new(), now);
        Ok(steering)
    }

    pub fn snapshot(&self) -> Arc<ArcSwap<Snapshot>> {
        self.snapshot.clone()
    }

    /// The edges that are not up, or are drained.
    pub fn unavailable(&self) -> watch::Receiver<BTreeSet<String>> {
        self.unavailable.subscribe()
    }

    /// Changes all or nothing. Returns what it replaced.
    pub fn reload(&mut self, loaded: Arc<Loaded>, now: Instant) -> anyhow::Result<Arc<Loaded>> {
        self.controller.reload(&loaded.config, now)?;
        self.decisions = Arc::new(self.decisions.reloaded(loaded.config.clone()));
        self.members = Member::all(&loaded.config, std::mem::take(&mut self.members), now);
        let old = std::mem::replace(&mut self.loaded, loaded);
        self.publish(now);
        Ok(old)
    }

    /// Takes effect with the next snapshot.
    pub fn observe(&mut self, node: &str, finding: Finding, now: Instant) {
        let Some(Member { health, witnesses, challenges, .. }) = self.members.get_mut(node) else {
            return;
        };
        let changed = health.observe(finding, now);
        if !health.is_missed() {
            *witnesses = Witnesses::default();
        }
        if !changed {
            return;
        }
        match health.state() {
            State::Up => tracing::info!("{node} is up"),
            State::Leaving => tracing::info!("{node} is leaving"),
            State::Down => {
                *challenges = Challenges::default();
                tracing::warn!(cause = health.fault(), "{node} is down");
            }
        }
    }

    pub fn observe_address(&mut self, node: &str, address: IpAddr, finding: Finding, now: Instant) {
        let Some(member) = self.members.get_mut(node) else { return };
        let health = member.other_addresses.entry(address).or_insert_with(|| Health::new(now));
        if health.observe(finding, now) {
            match health.fault() {
                Some(cause) => tracing::warn!(cause, "{node} does not answer at {address}"),
                None => tracing::info!("{node} answers at {address} again"),
            }
        }
    }

    pub fn connected(&mut self, node: &str, took: Duration) {
        if let Some(member) = self.members.get_mut(node) {
            member.round_trip.record(took);
        }
    }

    pub fn round_trip(&self, node: &str) -> Duration {
        self.members.get(node).map_or(Duration::ZERO, |member| member.round_trip.get())
    }

    pub fn take_report(&mut self, node: &str, report: Report, now: Instant) {
        let Some(member) = self.members.get_mut(node) else { return };
        let Some(edge) = member.edge else { return };
        let origins_down: BTreeSet<_> = report.origins_down.into_iter().collect();
        for service in origins_down.difference(&member.origins_down) {
            tracing::warn!(service, "{node} cannot reach the origin");
        }
        for service in member.origins_down.difference(&origins_down) {
            tracing::info!(service, "{node} reaches the origin again");
        }
        (member.origins_down, member.round_trips) = (origins_down, report.round_trips);
        member.stamp = report.stamp;
        member.hit_ratio.update(report.hits, report.misses, now);
        self.controller.report(edge, report.usage, now);
    }

    pub fn set_own(&mut self, stamp: Stamp, clash: Option<Head>) {
        self.clash = clash;
        self.members
            .get_mut(self.own_name.as_str())
            .into_iter()
            .for_each(|own| own.stamp = Some(stamp.clone()));
    }

    pub fn leave(&mut self, now: Instant) {
        self.observe(&self.own_name.clone(), Finding::Leaving, now);
        self.publish(now);
    }

    pub fn drains(&self) -> &Drains {
        &self.drains
    }

    /// Returns all the drains if any changed.
    pub fn merge_drains(&mut self, news: &Drains, now: Instant) -> Option<Drains> {
        let merged = self.drains.merged(news)?;
        for node in self.members.keys().filter(|node| merged.has(node) != self.drains.has(node)) {
            tracing::info!("{node} is {}", if merged.has(node) { "drained" } else { "undrained" });
        }
        self.drains = merged.clone();
        self.publish(now);
        Some(merged)
    }

    /// Whether this router, or another, reaches the node.
    pub fn is_up(&self, node: &str) -> bool {
        self.members.get(node).is_some_and(|it| it.pooled_state(Instant::now()) != State::Down)
    }

    /// Whether this is the first router of the config that is up.
    pub fn leads(&self) -> bool {
        let mut routers = self.loaded.config.routers.iter();
        routers
            .find(|router| self.state(router) == State::Up)
            .is_some_and(|first| first.name == self.own_name)
    }

    pub fn set_challenges(&mut self, open: Vec<Challenge>, now: Instant) {
        if let Some(Member { challenges, .. }) = self.members.get_mut(self.own_name.as_str()) {
            *challenges = Challenges { version: unix_millis().max(challenges.version + 1), open };
        }
        self.publish(now);
    }

    /// The first half of an exchange.
    pub fn question(&self) -> Gossip {
        let missed = self.members.iter().filter(|(_, member)| member.health.is_missed());
        Gossip { missed: missed.map(|(name, _)| name.clone()).collect(), ..self.gossip() }
    }

    /// The second half. Totals are large, so only this one has them.
    pub fn answer(&self, missed: &[String], now: Instant) -> Gossip {
        let sighting = |name: &String| Some((name.clone(), self.members.get(name)?.sighting(now)?));
        Gossip {
            totals: Some(self.controller.totals()),
            sightings: missed.iter().filter_map(sighting).collect(),
            ..self.gossip()
        }
    }

    fn key_tags(&self) -> Vec<u16> {
        self.loaded.authority.signer.as_ref().map(|signer| signer.tags()).unwrap_or_default()
    }

    fn gossip(&self) -> Gossip {
        let own = &self.members[self.own_name.as_str()];
        Gossip {
            name: self.own_name.to_string(),
            leaving: own.health.state() == State::Leaving,
            drains: self.drains.clone(),
            challenges: own.challenges.clone(),
            key_tags: self.key_tags(),
            stamp: own.stamp.clone(),
            ..Gossip::default()
        }
    }

    /// From the answer to a question that was put to `router` at `asked`.
    pub fn take_sightings(
        &mut self,
        router: &str,
        mut sightings: BTreeMap<String, Sighting>,
        asked: Instant,
    ) {
        for (name, member) in self.members.iter_mut().filter(|(_, it)| it.health.is_missed()) {
            member.hear_of(router, sightings.remove(name), asked);
        }
    }

    /// All but its drains, which must be stored too.
    pub fn hear(
        &mut self,
        Gossip { name, leaving, challenges, totals, key_tags, stamp, .. }: Gossip,
        now: Instant,
    ) {
        let is_other_router =
            |member: &&mut Member| member.edge.is_none() && *name != *self.own_name;
        let Some(other) = self.members.get_mut(&name).filter(is_other_router) else { return };
        (other.key_tags, other.stamp) = (key_tags, stamp);
        if let Some(totals) = totals {
            self.controller.hear(&name, totals, now);
        }
        if challenges.version > other.challenges.version {
            other.challenges = challenges;
            self.publish(now);
        }
        if leaving {
            self.observe(&name, Finding::Leaving, now);
        }
    }

    /// Makes the next snapshot.
    pub fn publish(&mut self, now: Instant) {
        let config = self.loaded.config.clone();
        let states: Vec<_> = config.edges.iter().map(|edge| self.standing(edge, now)).collect();
        let routers: Vec<_> =
            config.routers.iter().map(|router| self.standing(router, now)).collect();
        let best = routers.iter().min();
        let mut challenges = Vec::new();
        let open = config
            .routers
            .iter()
            .flat_map(|router| &self.members[router.name.as_str()].challenges.open);
        for Challenge { service, value } in open {
            if let Some(id) =
                config.zone.labels_below(service).and_then(|name| config.service_named(name))
            {
                challenges.resize(config.services.len(), Vec::new());
                challenges[id.index()].push(value.clone());
            }
        }
        let members = &self.members;
        let is_dead = |edge: EdgeId, address| {
            config[edge].addresses.len() > 1
                && members[config[edge].name.as_str()].dead_addresses().any(|it| it == address)
        };
        self.controller.set_lost_origins(self.lost_origins());
        self.snapshot.store(Arc::new(Snapshot {
            loaded: self.loaded.clone(),
            table: self.controller.tick(now, |edge| states[edge.index()]),
            decisions: self.decisions.clone(),
            addresses: Addresses::new(&config, is_dead),
            routers_offered: routers.iter().map(|state| Some(state) == best).collect(),
            challenges,
        }));

        let out = config.edges.iter().zip(states).filter(|(_, state)| *state != routing::State::Up);
        let out: BTreeSet<_> = out.map(|(edge, _)| edge.name.to_string()).collect();
        self.unavailable.send_if_modified(|known| std::mem::replace(known, out) != *known);
        if self.history.is_due(now) {
            self.history.record(self.sample(), now);
        }
    }

    pub fn traffic(&self, last: usize) -> Vec<Sample> {
        self.history.samples(last)
    }

    pub fn status(&self, now: Instant) -> Status {
        let config = &self.loaded.config;
        let member = |node: &Node| &self.members[node.name.as_str()];
        let node = |node: &Node| {
            NodeStatus::new(
                member(node),
                self.drains.has(&node.name),
                self.members[self.own_name.as_str()].stamp.as_ref(),
                now,
            )
        };
        let edge = |id: EdgeId| {
            let (edge, load) = (&config[id], self.controller.load(id));
            EdgeStatus {
                node: node(edge),
                region: config[edge.region].name.to_string(),
                foreign: !edge.is_waypost(),
                load: load.fraction,
                requests_per_second: load.traffic.requests,
                bytes_per_second: load.traffic.bytes,
                hit_ratio: member(edge).hit_ratio.get(),
                origins_down: match member(edge).pooled_state(now) {
                    State::Down => Vec::new(),
                    _ => member(edge).origins_down.iter().cloned().collect(),
                },
            }
        };
        let own_tags = self.key_tags();
        let signs_otherwise = |router: &Node| {
            let (other, own) = (member(router), &own_tags);
            let lacks = |keys: &[u16], signing: &[u16]| {
                signing.first().is_some_and(|tag| !keys.contains(tag))
            };
            router.name != self.own_name
                && other.health.state() == State::Up
                && other.health.last_answer().is_some()
                && (lacks(&other.key_tags, own) || lacks(own, &other.key_tags))
        };
        Status {
            router: self.own_name.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            zone: config.zone.to_string(),
            services: config.services.iter().map(|service| service.name.to_string()).collect(),
            regions: config.regions.iter().map(|region| region.name.to_string()).collect(),
            routers: config.routers.iter().map(|router| node(router)).collect(),
            edges: config.edge_ids().map(edge).collect(),
            round_trips: Distance::between_regions(config, self.members.values()),
            other_keys: config
                .routers
                .iter()
                .filter(|router| signs_otherwise(router))
                .map(|router| router.name.to_string())
                .collect(),
            clash: self.clash.clone(),
            hot_keys: self
                .controller
                .hot_keys(HOT_KEYS_SHOWN)
                .into_iter()
                .map(|hot| HotKey::new(hot, config))
                .collect(),
        }
    }

    fn state(&self, node: &Node) -> State {
        self.members[node.name.as_str()].health.state()
    }

    fn standing(&self, node: &Node, now: Instant) -> routing::State {
        match self.members[node.name.as_str()].pooled_state(now) {
            _ if self.drains.has(&node.name) => routing::State::Drained,
            State::Up => routing::State::Up,
            State::Leaving => routing::State::Leaving,
            State::Down => routing::State::Down,
        }
    }

    fn lost_origins(&self) -> LostOrigins {
        let mut by_name = BTreeMap::<&str, Vec<EdgeId>>::new();
        for member in self.members.values() {
            for service in &member.origins_down {
                by_name.entry(service).or_default().extend(member.edge);
            }
        }
        let known = |(name, edges)| Some((self.loaded.config.service_named(name)?, edges));
        by_name.into_iter().filter_map(known).collect()
    }

    fn sample(&self) -> Sample {
        let config = &self.loaded.config;
        let (mut requests_per_second, mut bytes_per_second) = (BTreeMap::new(), 0.0);
        for id in config.edge_ids() {
            let traffic = self.controller.load(id).traffic;
            *requests_per_second.entry(config[config[id].region].name.to_string()).or_default() +=
                traffic.requests;
            bytes_per_second += traffic.bytes;
        }
        Sample { unix_millis: unix_millis(), requests_per_second, bytes_per_second }
    }
}
