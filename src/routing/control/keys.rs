//! Which keys are hot, and how much each is asked for from where.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::by_key::ByKey;
use super::evidence::Evidence;
use super::tick::{MEMORY, Tick};
use crate::config::{EdgeId, RegionId};
use crate::placement::load::{Rate, Steered, Traffic};
use crate::routing::counters::Stream;
use crate::routing::spread::Dealer;
use crate::routing::{Channel, Query, Table};

/// The heat under which an object is forgotten.
const LUKEWARM: f64 = 0.05;
/// The rate, in decisions a TTL, under which a stream is forgotten.
const STALE: f64 = 0.01;
const MAX_HOT: usize = 1024;
const MAX_TRACKED: usize = 8192;

#[derive(Default)]
pub struct Keys(ByKey<Key>);

#[derive(Default)]
struct Key {
    streams: SmallVec<[Counted; 1]>,
    /// Its demand. It is hot from 1, until it falls to a half.
    heat: f64,
    hot: Option<Box<Hot>>,
}

struct Counted {
    stream: Stream,
    rate: Rate,
    /// Decisions in this tick.
    fresh: f64,
}

#[derive(Default)]
struct Hot {
    /// About the logarithm of its heat. It orders the plan, so it changes reluctantly.
    class: i32,
    demand: Vec<(RegionId, Channel, Traffic, Arc<Dealer>)>,
}

/// One region's demand for a hot key.
pub struct Flow {
    pub query: Query,
    pub demand: Traffic,
    pub dealer: Arc<Dealer>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct HotKey {
    pub steered: Steered,
    /// As a client sent it, so it must be escaped. `None` until this router has decided it once.
    pub text: Option<String>,
    pub traffic: Traffic,
    /// The edges that it is spread over, with each one's share, largest first.
    pub edges: Vec<(EdgeId, f64)>,
}

impl Keys {
    pub fn update(&mut self, tick: &Tick, counts: &[(Query, Stream, f64)], evidence: &Evidence) {
        for steered in evidence.keys() {
            self.0.entry(steered).or_default();
        }
        for &(query, stream, decisions) in counts {
            // Most objects come once, and would be forgotten before this tick is over.
            let rate = Traffic { requests: decisions / MEMORY, bytes: 0.0 };
            if query.channel != Channel::Redirect
                || evidence.heat(query.steered(), rate) >= LUKEWARM
            {
                self.0.entry(query.steered()).or_default().count(stream, decisions);
            } else if let Some(key) = self.0.get_mut(&query.steered()) {
                key.count(stream, decisions);
            }
        }
        self.0.retain(|&steered, key| {
            let name = matches!(steered, Steered::Name(_));
            let window = if name { &tick.answers } else { &tick.redirects };
            key.streams.retain(|counted| {
                counted.rate.update(std::mem::take(&mut counted.fresh), window);
                counted.rate.get() * evidence.views.ttl.max(MEMORY) > STALE
            });
            key.heat = evidence.heat(steered, evidence.total(steered, key.rates()));
            key.heat >= LUKEWARM || (name && !key.streams.is_empty())
        });
        if let Some(bar) = self.bar(MAX_TRACKED, 0.0) {
            self.0.retain(|&steered, key| rank(steered, key) > bar);
        }
        let bar = self.bar(MAX_HOT, 0.5);
        for (&steered, key) in &mut self.0 {
            let threshold = if key.hot.is_some() { 0.5 } else { 1.0 };
            if key.heat < threshold || Some(rank(steered, key)) <= bar {
                key.hot = None;
                continue;
            }
            let demand = evidence.demand(steered, key.rates());
            key.hot.get_or_insert_default().update(key.heat, demand);
        }
    }

    pub fn is_hot(&self, steered: Steered) -> bool {
        self.0.get(&steered).is_some_and(|key| key.hot.is_some())
    }

    /// Coolest first, so that the hottest keys are the ones to move.
    pub fn flows(&self) -> Vec<Flow> {
        let mut hot: Vec<_> = self.hot().map(|(steered, _, hot)| (steered, hot)).collect();
        hot.sort_unstable_by_key(|&(steered, hot)| (hot.class, steered));
        hot.into_iter().flat_map(|(steered, hot)| hot.flows(steered)).collect()
    }

    /// This router's own decisions a second for the hot keys.
    pub fn streams(&self) -> impl Iterator<Item = (Steered, Stream, f64)> + '_ {
        self.hot().flat_map(|(steered, key, _)| {
            key.rates().map(move |(stream, rate)| (steered, stream, rate))
        })
    }

    pub fn hottest(&self, table: &Table, most: usize) -> Vec<HotKey> {
        let mut hot: Vec<_> = self.hot().collect();
        hot.sort_unstable_by_key(|&(steered, key, _)| std::cmp::Reverse(rank(steered, key)));
        let describe = |(steered, _, hot): (Steered, &Key, &Hot)| {
            let traffic: Traffic = hot.flows(steered).map(|flow| flow.demand).sum();
            let mut edges = BTreeMap::<EdgeId, f64>::new();
            for flow in hot.flows(steered).filter(|flow| flow.demand.requests > 0.0) {
                for (edge, share) in table.hot.get(&flow.query).iter().flat_map(|s| s.shares()) {
                    *edges.entry(edge).or_default() +=
                        share * flow.demand.requests / traffic.requests;
                }
            }
            let mut edges: Vec<_> = edges.into_iter().collect();
            edges.sort_by(|a, b| b.1.total_cmp(&a.1));
            let text = hot.flows(steered).find_map(|flow| flow.dealer.text.get().cloned());
            HotKey { steered, text, traffic, edges }
        };
        hot.into_iter().take(most).map(describe).collect()
    }

    /// Follows a reload. `regions` gives the new id for each old one.
    pub fn renumber(&mut self, regions: &[Option<RegionId>]) {
        let renumber = |id: &mut RegionId| regions[id.index()].map(|new| *id = new).is_some();
        for key in self.0.values_mut() {
            key.streams.retain(|Counted { stream, .. }| {
                renumber(&mut stream.from) && renumber(&mut stream.to)
            });
            if let Some(hot) = &mut key.hot {
                hot.demand.retain_mut(|(region, ..)| renumber(region));
            }
        }
    }

    fn hot(&self) -> impl Iterator<Item = (Steered, &Key, &Hot)> {
        self.0.iter().filter_map(|(&steered, key)| Some((steered, key, key.hot.as_deref()?)))
    }

    /// The rank that just `most` keys are above, if more than that many have `least` heat.
    fn bar(&self, most: usize, least: f64) -> Option<(u64, Steered)> {
        if self.0.len() <= most {
            return None;
        }
        let warm = self.0.iter().filter(|(_, key)| key.heat >= least);
        let mut ranks: Vec<_> = warm.map(|(&steered, key)| rank(steered, key)).collect();
        let surplus = ranks.len().checked_sub(most + 1)?;
        Some(*ranks.select_nth_unstable(surplus).1)
    }
}

/// Numbers that are not negative sort as their bits do.
fn rank(steered: Steered, key: &Key) -> (u64, Steered) {
    (key.heat.abs().to_bits(), steered)
}

impl Key {
    fn rates(&self) -> impl Iterator<Item = (Stream, f64)> + '_ {
        self.streams.iter().map(|counted| (counted.stream, counted.rate.get()))
    }

    fn count(&mut self, stream: Stream, decisions: f64) {
        match self.streams.iter_mut().find(|counted| counted.stream == stream) {
            Some(counted) => counted.fresh += decisions,
            None => self.streams.push(Counted { stream, rate: Rate::default(), fresh: decisions }),
        }
    }
}

impl Hot {
    fn update(&mut self, heat: f64, demand: BTreeMap<(RegionId, Channel), Traffic>) {
        if (heat.log2() - f64::from(self.class)).abs() > 1.0 {
            self.class = heat.log2().round() as i32;
        }
        let flow = |((region, channel), traffic)| {
            let old = self.demand.iter().find(|old| (old.0, old.1) == (region, channel));
            (region, channel, traffic, old.map_or_else(Arc::default, |old| old.3.clone()))
        };
        self.demand = demand.into_iter().map(flow).collect();
    }

    fn flows(&self, steered: Steered) -> impl Iterator<Item = Flow> + '_ {
        self.demand.iter().map(move |&(region, channel, demand, ref dealer)| Flow {
            query: Query { key: steered.key(), region, channel },
            demand,
            dealer: dealer.clone(),
        })
    }
}
