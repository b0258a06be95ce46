//! The load filter: turns counts and reports into the next [`Table`].
//!
//! A filter that reacts to an edge's load swings, because the load is the filter's own doing and
//! is known late. This one works from demand, which routing does not change: how much each hot key
//! is asked for, and how much the cold keys would bring each edge. Every tick it plans afresh where
//! that demand fits. The same demand gives the same plan, on every router.

mod by_key;
mod edge;
mod evidence;
mod keys;
mod plan;
mod tick;
mod totals;
mod valve;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

pub use keys::HotKey;
pub use totals::Totals;

use self::valve::Valve;
use super::counters::{Counters, EdgeCounts};
use super::detours::{Detours, LostOrigins};
use super::table::Standing;
use super::views::Views;
use super::{State, Table};
use crate::config::{Config, EdgeId, RegionId};
use crate::config::{Name, ServiceId};
use crate::placement::load::{Traffic, Usage};
use edge::{Account, Demand};
use evidence::Evidence;
use keys::Keys;
use tick::Tick;
use totals::Peers;

/// Counts over a shorter time say little, so they wait for the next tick.
const SHORTEST_TICK: Duration = Duration::from_millis(20);

pub struct Controller {
    table: Arc<Table>,
    measured_at: Instant,
    accounts: Vec<Account>,
    keys: Keys,
    peers: Peers,
    lost_origins: LostOrigins,
    /// By the service's name.
    valves: HashMap<Name, Valve>,
    /// The load up to which the last plan filled edges.
    level: f64,
}

/// What an edge carries, by its report or by the routers' counts, whichever is more.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Load {
    pub traffic: Traffic,
    /// Where 1 is full. `None` if it has neither `capacity` nor `bandwidth`.
    pub fraction: Option<f64>,
}

impl Controller {
    /// How often to call [`Controller::tick`].
    pub const TICK: Duration = Duration::from_millis(100);
    /// How often to fetch the other routers' [`Totals`].
    pub const EXCHANGE: Duration = Duration::from_millis(500);

    pub fn new(config: &Config, now: Instant) -> anyhow::Result<Self> {
        Ok(Self {
            table: Arc::new(Table::new(config)?),
            measured_at: now,
            accounts: config.edges.iter().map(|_| Account::new(1.0)).collect(),
            keys: Keys::default(),
            peers: Peers::default(),
            lost_origins: LostOrigins::new(),
            valves: HashMap::default(),
            level: plan::TARGET,
        })
    }

    /// Carries what it knows over to a new config, by name. Call [`Controller::tick`] next, for the
    /// table that goes with it. On an error nothing has changed.
    pub fn reload(&mut self, config: &Config, now: Instant) -> anyhow::Result<()> {
        let table = Arc::new(Table::new(config)?);
        self.measure(now);
        let (old, new) = (&self.table.views, &table.views);
        let names = old.edges.iter().map(|edge| &edge.name);
        let mut known: HashMap<_, _> = names.zip(self.accounts.drain(..)).collect();
        let account = |name| known.remove(name).unwrap_or_else(|| Account::new(0.0));
        self.accounts = new.edges.iter().map(|edge| &edge.name).map(account).collect();
        let names: HashMap<_, _> =
            new.regions.iter().enumerate().map(|(at, region)| (&region.name, at)).collect();
        let regions: Vec<Option<RegionId>> = old
            .regions
            .iter()
            .map(|region| Some(RegionId(*names.get(&region.name)? as u16)))
            .collect();
        self.keys.renumber(&regions);
        self.peers.renumber(new);
        self.lost_origins.clear();
        self.table = table;
        Ok(())
    }

    /// Takes an edge's report. It counts until the next, or for two seconds.
    pub fn report(&mut self, edge: EdgeId, usage: Usage, now: Instant) {
        if let Some(account) = self.accounts.get_mut(edge.index()) {
            account.report(usage, now);
        }
    }

    /// Counts from the next tick, until it is set again or the config changes.
    pub fn set_lost_origins(&mut self, lost: LostOrigins) {
        self.lost_origins = lost;
    }

    /// What this router has been deciding, for the others to [`Controller::hear`].
    pub fn totals(&self) -> Totals {
        Totals::new(&self.table.views, &self.accounts, self.keys.streams())
    }

    /// Takes another router's totals. They count until its next, or for a few seconds.
    pub fn hear(&mut self, router: &str, totals: Totals, now: Instant) {
        self.peers.hear(&self.table.views, router, totals, now);
    }

    /// The table to decide by until the next tick.
    pub fn tick(&mut self, now: Instant, state: impl Fn(EdgeId) -> State) -> Arc<Table> {
        let seconds = self.measure(now);
        let (views, counters) = (self.table.views.clone(), self.table.counters.clone());
        let states: Vec<_> = views.edge_ids().map(state).collect();
        self.warm(&views, &states, seconds);
        let mut table = self.plan(views, counters, &states);
        self.turn_valves(&mut table, seconds);
        self.table = Arc::new(table);
        self.table.clone()
    }

    pub fn load(&self, edge: EdgeId) -> Load {
        let views = &self.table.views;
        let Some(account) = self.accounts.get(edge.index()) else { return Load::default() };
        let traffic = account.traffic(views, edge, self.peers.sent(edge));
        let limits = views.edges[edge.index()].limits;
        Load { traffic, fraction: limits.exist().then(|| limits.load(traffic)) }
    }

    /// The `most` hottest keys of the whole fleet, hottest first.
    pub fn hot_keys(&self, most: usize) -> Vec<HotKey> {
        self.keys.hottest(&self.table, most)
    }

    /// Brings every estimate up to `now`, and gives the seconds that this covered.
    fn measure(&mut self, now: Instant) -> f64 {
        let elapsed = now.saturating_duration_since(self.measured_at);
        if elapsed < SHORTEST_TICK {
            return 0.0;
        }
        self.measured_at = now;
        let (views, seconds) = (&*self.table.views, elapsed.as_secs_f64());
        let tick = Tick::new(seconds, views.ttl);
        self.peers.expire(now);
        self.accounts.iter_mut().for_each(|account| account.expire(now));

        let counts = self.table.counters.drain_edges();
        let decisions = self.table.counters.drain_keys();
        let evidence = Evidence::new(views, &self.accounts, &self.peers);
        self.keys.update(&tick, &decisions, &evidence);

        // A crowd's first requests were counted as cold. Left so, they would push real cold keys
        // off the edge for a moment.
        let mut mistaken = vec![EdgeCounts::default(); counts.len()];
        for &(query, _, decisions) in &decisions {
            if self.keys.is_hot(query.steered()) && !self.table.hot.contains_key(&query) {
                self.table.cold(query, &[], |edge, event, width| {
                    let counts = mistaken[edge.index()].of(query.channel);
                    counts[event as usize] += decisions / width as f64;
                });
            }
        }
        for (edge, account) in views.edge_ids().zip(&mut self.accounts) {
            account.count(&tick, &counts[edge.index()], &mistaken[edge.index()]);
            account.reconcile(&tick, views, self.peers.sent(edge), self.peers.count());
        }
        seconds
    }

    fn turn_valves(&mut self, table: &mut Table, seconds: f64) {
        let (views, mut earlier) = (table.views.clone(), std::mem::take(&mut self.valves));
        for (service, id) in views
            .services
            .iter()
            .zip((0..).map(ServiceId))
            .filter(|(it, _)| !it.overflow.is_empty())
        {
            let all = views
                .view(views.seen_from(Some(id), RegionId(0)))
                .flat_map(|region| &views.regions[region.index()].edges);
            let edges: Vec<_> = all
                .copied()
                .filter(|edge| table.edges[edge.index()].state <= table.offered.min(State::Leaving))
                .collect();
            let traffic: Traffic = edges.iter().map(|&edge| self.load(edge).traffic).sum();
            let room: f64 = edges
                .iter()
                .map(|edge| views.edges[edge.index()].limits.load(traffic).recip())
                .sum();
            let by_name: f64 =
                edges.iter().map(|edge| self.accounts[edge.index()].usage.names.requests).sum();
            let lag = Usage::MEMORY + service.ttl / 2.0 * by_name / traffic.requests.max(1.0);
            let mut valve = earlier.remove(&service.name).unwrap_or(Valve::OPEN);
            let kept = if edges.is_empty() { 0.0 } else { valve.turn(room.recip(), lag, seconds) };
            self.valves.insert(service.name.clone(), valve);
            table.kept.extend((kept < 1.0).then_some((id, kept)));
        }
    }

    fn warm(&mut self, views: &Views, states: &[State], seconds: f64) {
        let offered = State::offered(states.iter().copied());
        // A full fleet needs the room more than the origin needs the rest.
        let haste = if self.level > plan::TARGET { 5.0 } else { 1.0 };
        let step = match views.warm_up.as_secs_f64() {
            0.0 => 1.0,
            warm_up => haste * seconds / warm_up,
        };
        let mut warmest = 0.0;
        for (account, &state) in self.accounts.iter_mut().zip(states) {
            account.warmth = if state == offered { (account.warmth + step).min(1.0) } else { 0.0 };
            warmest = account.warmth.max(warmest);
        }
        // Keys need some edge that takes them all.
        for (account, _) in self.accounts.iter_mut().zip(states).filter(|(_, s)| **s == offered) {
            account.warmth = 1.0 - (warmest - account.warmth);
        }
    }

    fn plan(&mut self, views: Arc<Views>, counters: Arc<Counters>, states: &[State]) -> Table {
        let demand = |edge: EdgeId| {
            let is_hot = |steered| self.keys.is_hot(steered);
            self.accounts[edge.index()].demand(&views, edge, self.peers.sent(edge), is_hot)
        };
        let demands: Vec<Demand> = views.edge_ids().map(demand).collect();
        let standing = |edge: EdgeId| {
            let warmth = self.accounts[edge.index()].warmth;
            let (state, load) = (states[edge.index()], self.load(edge).fraction);
            Standing { state, warmth, admitted: warmth, load }
        };
        let standings = views.edge_ids().map(standing).collect();
        let mut table = Table::of(views, counters, standings);
        let is_offered = |edge: EdgeId| states[edge.index()] == table.offered;
        table.detours = Detours::new(&table.views, &self.lost_origins, is_offered);
        self.level = plan::fill(&mut table, &demands, self.keys.flows());
        for (account, standing) in self.accounts.iter_mut().zip(&table.edges) {
            account.admitted = standing.admitted;
        }
        table
    }
}
