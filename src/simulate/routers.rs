//! The routers, and the late and staggered messages that they work from.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use smallvec::SmallVec;

use super::{Routing, Scenario};
use crate::config::{Config, EdgeId};
use crate::fleet::report;
use crate::placement::Algorithm;
use crate::placement::load::{Gauge, Steered, Usage};
use crate::routing::{Controller, Query, State, Table};

/// Divides every period here.
const STEP: Duration = Duration::from_millis(50);
/// After more steps than this with nothing to do, the clock jumps.
const LONGEST_CATCH_UP: u64 = 40;

pub struct Routers {
    routing: Routing,
    fleet: Arc<Config>,
    routers: Vec<(Controller, Arc<Table>)>,
    /// For the edges that report.
    gauges: Vec<Option<Gauge>>,
    states: Vec<State>,
    /// For each region, the edges that `random` and `modulo` choose from.
    up: Vec<Vec<EdgeId>>,
    /// With the steps at which they arrive.
    reports: VecDeque<(u64, EdgeId, Usage)>,
    delay: u64,
    step: u64,
    /// Only differences from it are ever used.
    start: Instant,
}

#[derive(Clone, Default)]
pub struct Answer {
    pub edges: SmallVec<[EdgeId; 8]>,
    pub spilled: bool,
}

/// How the scenario's routers, and so its edges, order the edges for a key.
pub fn algorithm(scenario: &Scenario) -> Algorithm {
    match scenario.routing {
        Routing::Ring => Algorithm::Ring,
        Routing::Rendezvous => Algorithm::Rendezvous,
        Routing::Random | Routing::Modulo | Routing::Filtered => scenario.fleet.routing.algorithm,
    }
}

impl Routers {
    pub fn new(scenario: &Scenario, alive: &[bool]) -> anyhow::Result<Self> {
        let (start, filtered) = (Instant::now(), scenario.routing == Routing::Filtered);
        let mut config = Config::clone(&scenario.fleet);
        config.routing.algorithm = algorithm(scenario);
        if !filtered {
            config.routing.warm_up = Duration::ZERO;
            config.edges.iter_mut().for_each(|edge| (edge.capacity, edge.bandwidth) = (None, None));
        }
        let states: Vec<_> = alive.iter().map(|&alive| state(alive)).collect();
        let router = |_| {
            let mut controller = Controller::new(&config, start)?;
            let table = controller.tick(start, |edge| states[edge.index()]);
            Ok((controller, table))
        };
        let reporting = config.edges.iter().map(|edge| filtered && edge.is_waypost());
        let mut routers = Self {
            routing: scenario.routing,
            fleet: scenario.fleet.clone(),
            routers: (0..scenario.settings.routers).map(router).collect::<anyhow::Result<_>>()?,
            gauges: reporting.map(|reports| reports.then(|| Gauge::new(start))).collect(),
            states,
            up: Vec::new(),
            reports: VecDeque::new(),
            delay: (scenario.settings.report_delay / STEP.as_secs_f64()).round() as u64,
            step: 0,
            start,
        };
        routers.list_up();
        Ok(routers)
    }

    /// Asks any one of them.
    #[inline]
    pub fn route(&self, query: Query, random: &mut Rng) -> Answer {
        let up = &self.up[query.region.index()];
        let choice = match self.routing {
            Routing::Random => random.u64(..),
            Routing::Modulo => query.key.words()[0],
            Routing::Ring | Routing::Rendezvous | Routing::Filtered => {
                let (_, table) = &self.routers[random.usize(..self.routers.len())];
                let decision = table.route(None, query, || "");
                let edges = SmallVec::from_slice(decision.edges());
                return Answer { edges, spilled: decision.spilled };
            }
        };
        let edge = up[(choice % up.len() as u64) as usize];
        Answer { edges: SmallVec::from_slice(&[edge]), spilled: false }
    }

    /// An edge serves a request.
    #[inline]
    pub fn count(&self, edge: EdgeId, steered: Steered, bytes: u64) {
        if let Some(gauge) = &self.gauges[edge.index()] {
            gauge.request(steered);
            gauge.sent(steered, bytes);
        }
    }

    /// They find out that an edge has failed or joined.
    pub fn notice(&mut self, edge: EdgeId, alive: bool, at: f64) {
        self.step = self.step.max(steps(at));
        // Time in which the load filter slept must not count as warming up.
        self.tick();
        self.states[edge.index()] = state(alive);
        self.tick();
        self.list_up();
    }

    /// Runs the load filter up to `at`.
    #[inline]
    pub fn advance(&mut self, at: f64, alive: &[bool]) {
        let due = steps(at);
        if due <= self.step || self.routing != Routing::Filtered {
            return;
        }
        if due - self.step > LONGEST_CATCH_UP {
            self.step = due - 1;
        }
        while self.step < due {
            self.step += 1;
            self.report(alive);
            self.exchange();
            if self.is_due(Controller::TICK, 0) {
                self.tick();
            }
        }
    }

    fn report(&mut self, alive: &[bool]) {
        let now = self.now();
        for (edge, gauge) in self.fleet.edge_ids().zip(&self.gauges) {
            let asked = alive[edge.index()] && self.is_due(report::INTERVAL, edge.index());
            if let Some(gauge) = gauge.as_ref().filter(|_| asked) {
                self.reports.push_back((self.step + self.delay, edge, gauge.usage(now)));
            }
        }
        while let Some((_, edge, usage)) = self.reports.pop_front_if(|(at, ..)| *at <= self.step) {
            for (controller, _) in &mut self.routers {
                controller.report(edge, usage.clone(), now);
            }
        }
    }

    fn exchange(&mut self) {
        let (now, count) = (self.now(), self.routers.len());
        for listener in 0..count {
            for speaker in (0..count).filter(|&speaker| speaker != listener) {
                if self.is_due(Controller::EXCHANGE, 7 * listener + speaker) {
                    let totals = self.routers[speaker].0.totals();
                    self.routers[listener].0.hear(&speaker.to_string(), totals, now);
                }
            }
        }
    }

    fn tick(&mut self) {
        let now = self.now();
        for (controller, table) in &mut self.routers {
            *table = controller.tick(now, |edge| self.states[edge.index()]);
        }
    }

    fn list_up(&mut self) {
        let fleet = &self.fleet;
        let up = fleet.edge_ids().filter(|edge| self.states[edge.index()] == State::Up);
        let choices = |region| {
            let near = up.clone().filter(|&edge| fleet[edge].region == region).collect();
            let lists: [Vec<_>; 3] = [near, up.clone().collect(), fleet.edge_ids().collect()];
            lists.into_iter().find(|list| !list.is_empty()).unwrap_or_default()
        };
        self.up = fleet.region_ids().map(choices).collect();
    }

    fn is_due(&self, period: Duration, phase: usize) -> bool {
        (self.step + phase as u64).is_multiple_of((period.as_millis() / STEP.as_millis()) as u64)
    }

    fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.step * STEP.as_millis() as u64)
    }
}

/// Stops after some thousands of years, which an `Instant` can still hold.
#[inline]
fn steps(seconds: f64) -> u64 {
    ((seconds / STEP.as_secs_f64()) as u64).min(1 << 44)
}

fn state(alive: bool) -> State {
    if alive { State::Up } else { State::Down }
}
