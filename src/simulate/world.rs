//! Clients, routers and edges, put together.

use anyhow::Context;
use fastrand::Rng;

use super::caches::Caches;
use super::input::Request;
use super::outcome::{Outcome, Recorder, Served, Timeline};
use super::prefetch::Prefetchers;
use super::resolvers::Resolvers;
use super::routers::Routers;
use super::scenario::Prefetch;
use super::{Scenario, Steering};
use crate::config::{EdgeId, RegionId};
use crate::placement::load::Steered;
use crate::routing::locate::Locator;
use crate::routing::{Channel, Query};

/// Seconds until the routers know that an edge has failed or joined.
const NOTICE: f64 = 2.0;
/// Seconds that the load filter gets to find made-up traffic, which starts at full rate.
const SETTLE: f64 = 2.0;
/// While every edge is under this load the filter moves nothing, so a log's quiet days skip it.
const QUIET: f64 = 0.25;

pub struct World {
    random: Rng,
    routers: Routers,
    resolvers: Option<Resolvers>,
    caches: Caches,
    prefetchers: Option<Prefetchers>,
    recorder: Recorder,
    /// If there are regions to choose from.
    locator: Option<Locator>,
    /// Each edge's region, with the capacity of all edges up to it.
    capacities: Vec<(f64, RegionId)>,
    alive: Vec<bool>,
    /// Last first.
    changes: Vec<Change>,
    awake_until: f64,
    /// Seconds that the load filter goes on after the last busy moment.
    linger: f64,
}

struct Change {
    at: f64,
    edge: EdgeId,
    alive: bool,
    /// It is the routers that learn of it now.
    noticed: bool,
}

impl World {
    pub fn new(scenario: &Scenario, timed: bool) -> anyhow::Result<Self> {
        let (fleet, settings) = (&scenario.fleet, &scenario.settings);
        let changes = changes(scenario)?;
        let mut alive = vec![true; fleet.edges.len()];
        changes.iter().for_each(|change| alive[change.edge.index()] = !change.alive);
        let capacities = fleet.edges.iter().scan(0.0, |sum, edge| {
            *sum += f64::from(edge.capacity?);
            Some((*sum, edge.region))
        });
        let (dns, ttl) = (settings.steering == Steering::Dns, f64::from(fleet.routing.ttl));
        let settle = if dns { SETTLE.max(2.0 * ttl) } else { SETTLE };
        Ok(Self {
            // Not the workload's sequence, or a key would decide its own region and router.
            random: Rng::with_seed(!settings.seed),
            routers: Routers::new(scenario, &alive)?,
            resolvers: dns.then(|| Resolvers::new(scenario)),
            caches: Caches::new(scenario)?,
            prefetchers: (scenario.prefetch == Prefetch::Pattern).then(Prefetchers::new),
            recorder: Recorder::new(
                fleet,
                settings.settle.unwrap_or(if timed { 0.0 } else { settle }),
            ),
            locator: (fleet.regions.len() > 1).then(|| Locator::load(fleet)).transpose()?,
            capacities: capacities.collect(),
            alive,
            changes,
            awake_until: if timed { 0.0 } else { f64::INFINITY },
            linger: 30.0 + 2.0 * ttl + fleet.routing.warm_up.as_secs_f64(),
        })
    }

    /// `None` if the request was sent only to edges that have failed.
    #[inline]
    pub fn serve(&mut self, request: &Request) -> Option<Served> {
        while let Some(change) = self.changes.pop_if(|change| change.at <= request.at) {
            self.apply(&change);
        }
        if request.at < self.awake_until {
            self.routers.advance(request.at, &self.alive);
        }
        let region = self.region(request);
        let (steered, answer) = match &mut self.resolvers {
            Some(resolvers) => {
                let (name, answer) =
                    resolvers.resolve(request, region, &self.routers, &mut self.random);
                (Steered::Name(name), answer)
            }
            None => {
                let query = Query { key: request.key, region, channel: Channel::Redirect };
                (Steered::Object(request.key), self.routers.route(query, &mut self.random))
            }
        };
        // Answers are shuffled, and a client tries one address after another.
        let (later, sooner) = answer.edges.split_at(self.random.usize(..answer.edges.len().max(1)));
        let edge = sooner.iter().chain(later).copied().find(|edge| self.alive[edge.index()]);
        let served = edge.map(|edge| {
            self.routers.count(edge, steered, request.bytes);
            let mut supply = self.caches.serve(edge, request, &self.alive, false);
            if let Some(prefetchers) = &mut self.prefetchers {
                prefetchers.note_use(request, &mut supply, &mut self.recorder);
                prefetchers.follow(
                    edge,
                    request,
                    &mut self.caches,
                    &self.alive,
                    &mut self.recorder,
                );
            }
            Served { edge, supply, spilled: answer.spilled }
        });
        if self.recorder.record(request, served) > QUIET {
            self.awake_until = self.awake_until.max(request.at + self.linger);
        }
        served
    }

    pub fn finish(self) -> (Outcome, Timeline) {
        self.recorder.finish()
    }

    fn apply(&mut self, &Change { at, edge, alive, noticed }: &Change) {
        if noticed {
            self.routers.notice(edge, alive, at);
            self.awake_until = self.awake_until.max(at + self.linger);
        } else {
            self.alive[edge.index()] = alive;
            self.caches.empty(edge);
        }
    }

    /// A client without an address is anywhere, in proportion to the capacity there.
    fn region(&mut self, request: &Request) -> RegionId {
        match (&self.locator, request.client) {
            (None, _) => RegionId(0),
            (Some(locator), Some(client)) => locator.explain(client).region,
            (Some(_), None) => {
                let point = self.random.f64() * self.capacities[self.capacities.len() - 1].0;
                self.capacities[self.capacities.partition_point(|&(sum, _)| sum < point)].1
            }
        }
    }
}

/// Last first.
fn changes(scenario: &Scenario) -> anyhow::Result<Vec<Change>> {
    let (fleet, mut changes) = (&scenario.fleet, Vec::new());
    for event in &scenario.settings.events {
        let edge = fleet.edge_named(&event.edge).with_context(|| {
            format!("no edge is named `{}`; the first is {}", event.edge, fleet.edges[0].name)
        })?;
        let change =
            |delay, noticed| Change { at: event.at + delay, edge, alive: event.joins, noticed };
        changes.extend([change(0.0, false), change(NOTICE, true)]);
    }
    changes.sort_by(|a, b| b.at.total_cmp(&a.at));
    Ok(changes)
}
