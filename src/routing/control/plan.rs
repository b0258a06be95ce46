//! Fits demand onto edges: first what cannot move, then the cold keys, then the hot ones.

use super::edge::Demand;
use super::keys::Flow;
use crate::config::{EdgeId, RegionId};
use crate::placement::load::Traffic;
use crate::routing::Table;
use crate::routing::spread::Spread;

/// How full an edge gets while there is room elsewhere. The rest is for what estimates miss.
pub const TARGET: f64 = 0.8;
/// How far above an even share edges go when all are full, so that a key soon finds room.
const SLACK: f64 = 1.03;
/// Less room than this is not worth another copy of an object.
const SLIVER: f64 = 0.01;
/// The load that one hot key adds to each edge when it fits nowhere.
const OVERFLOW: f64 = 0.05;
/// A share of a key that is rounding error.
const NOTHING: f64 = 1e-9;

/// Sets what each edge admits and how each hot key spreads. Gives the load that it filled up to.
pub fn fill(table: &mut Table, demands: &[Demand], flows: Vec<Flow>) -> f64 {
    let level = level(table, demands, &flows);
    let mut planned = Vec::with_capacity(demands.len());
    for ((standing, edge), demand) in table.edges.iter_mut().zip(&table.views.edges).zip(demands) {
        let full = edge.limits.load(demand.fixed) >= level;
        let fit = if full { 0.0 } else { edge.limits.fit(demand.fixed, demand.offered, level) };
        standing.admitted = fit.min(standing.warmth);
        planned.push(demand.fixed + demand.offered * standing.admitted);
    }

    let mut planner =
        Planner { table, level, planned, full: vec![false; table.views.regions.len()] };
    let place = |flow: Flow| {
        let avoided = table.detours.avoided(flow.dealer.service()).to_vec();
        Placing { flow, avoided, shares: Vec::new(), left: 1.0 }
    };
    let mut placings: Vec<_> = flows.into_iter().map(place).collect();
    // A region's own clients have first claim on it.
    for placing in &mut placings {
        if let Some(nearest) = table.regions(placing.flow.query).next() {
            planner.pour(placing, nearest);
        }
    }
    for placing in placings.iter_mut().filter(|placing| placing.left > NOTHING) {
        table.regions(placing.flow.query).skip(1).for_each(|region| planner.pour(placing, region));
        planner.overflow(placing);
    }
    for Placing { flow, avoided, shares, .. } in placings {
        let spread = Spread::new(&shares, table.home(flow.query, &avoided).edges(), flow.dealer);
        table.hot.insert(flow.query, spread);
    }
    level
}

/// [`TARGET`], or if the demand does not fit under that, the lowest load under which it does.
fn level(table: &Table, demands: &[Demand], flows: &[Flow]) -> f64 {
    let cold = demands.iter().map(|demand| demand.taken);
    let movable: Traffic = cold.chain(flows.iter().map(|flow| flow.demand)).sum();
    let fits = |level: f64| {
        let edges = table.edges.iter().zip(&table.views.edges).zip(demands);
        let warm = edges.filter(|((standing, _), _)| standing.warmth > 0.0);
        let room = warm.map(|((standing, edge), demand)| {
            edge.limits.fit(demand.fixed, movable, level) * standing.warmth
        });
        room.sum::<f64>() >= 1.0
    };
    let (mut low, mut high) = (TARGET / SLACK, 1e9);
    if fits(low) || table.is_empty() {
        return TARGET;
    }
    while high > low * 1.001 {
        let middle = (low * high).sqrt();
        if fits(middle) { high = middle } else { low = middle }
    }
    high * SLACK
}

struct Planner<'a> {
    table: &'a Table,
    level: f64,
    planned: Vec<Traffic>,
    /// Regions in which no edge has room, so that later keys need not walk them.
    full: Vec<bool>,
}

struct Placing {
    flow: Flow,
    avoided: Vec<EdgeId>,
    shares: Vec<(EdgeId, f64)>,
    /// The share that has no edge yet.
    left: f64,
}

impl Planner<'_> {
    /// Fills the region's edges in the key's order, for as long as any of the key is left.
    fn pour(&mut self, placing: &mut Placing, region: RegionId) {
        if placing.left <= NOTHING || self.full[region.index()] {
            return;
        }
        let (table, query) = (self.table, placing.flow.query);
        let start = placing.shares.len();
        // The edges of a DNS answer share its clients evenly.
        let most = (table.width(region, query.channel, &placing.avoided) as f64).recip();
        for edge in table.views.long_order(region, query.key) {
            let warm = table.within(table.edges[edge.index()].warmth, edge, query.key);
            let is_offered = table.offers(edge, query.channel) && !placing.avoided.contains(&edge);
            if is_offered && warm && self.has_room(edge) {
                let share = self.take(placing, edge, most);
                placing.shares.push((edge, share));
            }
            if placing.left <= NOTHING {
                return;
            }
        }
        // Answers with fewer edges are better than answers with far ones.
        for nth in start..placing.shares.len() {
            placing.shares[nth].1 += self.take(placing, placing.shares[nth].0, 1.0);
        }
        let mut edges = table.views.regions[region.index()].edges.iter();
        self.full[region.index()] =
            !edges.any(|&edge| table.edges[edge.index()].warmth > 0.0 && self.has_room(edge));
    }

    /// Shares out what fits nowhere by capacity, over enough edges that none feels it much.
    fn overflow(&mut self, placing: &mut Placing) {
        if placing.left <= NOTHING {
            return;
        }
        let (table, query) = (self.table, placing.flow.query);
        let rest = placing.flow.demand * placing.left;
        let order = table.regions(query).flat_map(|at| table.views.long_order(at, query.key));
        let (mut takers, mut sum) = (Vec::new(), 0.0);
        let order = order.filter(|edge| !placing.avoided.contains(edge));
        for edge in order.filter(|&edge| table.offers(edge, query.channel)) {
            let limits = table.views.edges[edge.index()].limits;
            let part = limits.fit(Traffic::default(), rest, OVERFLOW).min(1.0);
            takers.push((edge, part));
            sum += part;
            if sum >= 1.0 {
                break;
            }
        }
        for (edge, part) in takers {
            self.planned[edge.index()] += rest * (part / sum);
            let share = placing.left * part / sum;
            match placing.shares.iter_mut().find(|(taker, _)| *taker == edge) {
                Some((_, earlier)) => *earlier += share,
                None => placing.shares.push((edge, share)),
            }
        }
    }

    fn has_room(&self, edge: EdgeId) -> bool {
        let limits = self.table.views.edges[edge.index()].limits;
        limits.load(self.planned[edge.index()]) < self.level - SLIVER
    }

    fn take(&mut self, placing: &mut Placing, edge: EdgeId, most: f64) -> f64 {
        let limits = self.table.views.edges[edge.index()].limits;
        let planned = &mut self.planned[edge.index()];
        let share =
            limits.fit(*planned, placing.flow.demand, self.level).min(placing.left).min(most);
        *planned += placing.flow.demand * share;
        placing.left -= share;
        share
    }
}
