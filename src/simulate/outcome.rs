//! What a run measures, in memory that does not grow with its length.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::Serialize;
use smallvec::SmallVec;

use super::caches::{Supplier, Supply};
use super::input::Request;
use super::{Scenario, Unreadable};
use crate::config::{Config, EdgeId, Name};
use crate::placement::load::{Limits, Traffic};

/// The most points in a timeline.
const POINTS: usize = 240;
/// The most keys whose edges are remembered.
const SAMPLE: usize = 1 << 14;

/// What became of one request.
#[derive(Debug, Clone, Copy)]
pub struct Served {
    pub edge: EdgeId,
    pub supply: Supply,
    pub spilled: bool,
}

pub struct Run {
    pub scenario: Scenario,
    pub outcome: Outcome,
    pub timeline: Timeline,
    pub unreadable: Option<Unreadable>,
}

/// Ratios and loads go from 0 to 1. docs/simulator.md defines each field.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub requests: u64,
    pub seconds: f64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub local_hit_ratio: f64,
    pub origin_requests: u64,
    pub origin_bytes: u64,
    pub peer_bytes: u64,
    /// Seconds.
    pub mean_wait: f64,
    pub prefetches: u64,
    pub prefetches_used: u64,
    pub prefetch_wasted_bytes: u64,
    /// Requests a second.
    pub origin_load: f64,
    pub peak_origin_load: u64,
    pub peak_edge_load: f64,
    pub mean_edge_load: f64,
    pub seconds_over_capacity: u64,
    pub spilled: f64,
    pub keys_moved: f64,
    pub spread: f64,
    pub failed_requests: u64,
    pub edge_loads: BTreeMap<Name, f64>,
}

pub struct Timeline {
    /// Seconds a point.
    pub step: u64,
    /// For each point, each edge's load in its busiest second.
    pub points: Vec<Vec<f64>>,
}

pub struct Recorder {
    limits: Vec<Limits>,
    /// The first second that counts for peaks.
    settled: u64,
    /// The highest load and the seconds over capacity: in the whole run, and once settled.
    peaks: [(f64, u64); 2],
    outcome: Outcome,
    timeline: Timeline,
    second: u64,
    /// What each edge, and the origin, has had in this second.
    current: (Vec<Traffic>, u64),
    /// Each edge's load, added up over the seconds.
    load_sums: Vec<(Name, f64)>,
    bytes: f64,
    hit_bytes: f64,
    waited: f64,
    hits: u64,
    local_hits: u64,
    spills: u64,
    /// Keys whose hash is at most `sampled`, with whether they came again, and their edges.
    keys: HashMap<u64, (bool, SmallVec<[EdgeId; 8]>)>,
    sampled: u64,
}

impl Recorder {
    pub fn new(fleet: &Config, settle: f64) -> Self {
        Self {
            limits: fleet.edges.iter().map(|e| Limits::new(e.capacity, e.bandwidth)).collect(),
            settled: settle as u64,
            peaks: Default::default(),
            outcome: Outcome::default(),
            timeline: Timeline { step: 1, points: Vec::new() },
            second: 0,
            current: (vec![Traffic::default(); fleet.edges.len()], 0),
            load_sums: fleet.edges.iter().map(|edge| (edge.name.clone(), 0.0)).collect(),
            bytes: 0.0,
            hit_bytes: 0.0,
            waited: 0.0,
            hits: 0,
            local_hits: 0,
            spills: 0,
            keys: HashMap::default(),
            sampled: u64::MAX,
        }
    }

    /// Gives the edge's load in this second so far.
    #[inline]
    pub fn record(&mut self, request: &Request, served: Option<Served>) -> f64 {
        if request.at as u64 != self.second {
            self.close_second();
            self.second = request.at as u64;
        }
        let (outcome, bytes) = (&mut self.outcome, request.bytes as f64);
        (outcome.requests, outcome.seconds) = (outcome.requests + 1, request.at);
        self.bytes += bytes;
        let Some(Served { edge, supply, spilled }) = served else {
            outcome.failed_requests += 1;
            return 0.0;
        };
        self.count_transfers(request.bytes, supply);
        let supplier = supply.supplier;
        self.waited += supply.wait;
        if supplier != Supplier::Origin {
            self.hit_bytes += bytes;
            self.hits += 1;
        }
        self.local_hits += u64::from(supplier == Supplier::Edge);
        self.spills += u64::from(spilled);
        self.sample(request.key.words()[0].swap_bytes(), edge);
        self.current.0[edge.index()] += Traffic { requests: 1.0, bytes };
        self.limits[edge.index()].load(self.current.0[edge.index()])
    }

    /// Only one that reaches the origin counts as such. It is wasted until it is used.
    pub fn record_prefetch(&mut self, bytes: u64, supply: Supply) {
        self.count_transfers(bytes, supply);
        if supply.supplier == Supplier::Origin {
            self.outcome.prefetches += 1;
            self.outcome.prefetch_wasted_bytes =
                self.outcome.prefetch_wasted_bytes.saturating_add(bytes);
        }
    }

    pub fn record_use(&mut self, bytes: u64) {
        self.outcome.prefetches_used += 1;
        self.outcome.prefetch_wasted_bytes =
            self.outcome.prefetch_wasted_bytes.saturating_sub(bytes);
    }

    fn count_transfers(&mut self, bytes: u64, supply: Supply) {
        let outcome = &mut self.outcome;
        outcome.peer_bytes = outcome.peer_bytes.saturating_add(bytes * u64::from(supply.hops));
        if supply.supplier == Supplier::Origin {
            outcome.origin_requests += 1;
            outcome.origin_bytes = outcome.origin_bytes.saturating_add(bytes);
            self.current.1 += 1;
        }
    }

    pub fn finish(mut self) -> (Outcome, Timeline) {
        self.close_second();
        // A run that ends before a whole second has settled is judged by all that there is.
        let (peak, over) = self.peaks[usize::from(self.second > self.settled)];
        let ratio = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        let Outcome { requests, origin_requests, failed_requests, seconds, .. } = self.outcome;
        let share = |part: u64| ratio(part as f64, requests as f64);
        let repeated = self.keys.values().filter(|(again, _)| *again).map(|(_, edges)| edges.len());
        let keys = repeated.clone().count() as f64;
        let means = self.load_sums.into_iter().map(|(edge, sum)| (edge, sum / seconds.max(1.0)));
        let edge_loads: BTreeMap<_, _> = means.collect();
        let outcome = Outcome {
            hit_ratio: share(self.hits),
            mean_wait: ratio(self.waited, (requests - failed_requests) as f64),
            byte_hit_ratio: ratio(self.hit_bytes, self.bytes),
            local_hit_ratio: share(self.local_hits),
            origin_load: origin_requests as f64 / seconds.max(1.0),
            mean_edge_load: edge_loads.values().sum::<f64>() / edge_loads.len() as f64,
            edge_loads,
            peak_edge_load: peak,
            seconds_over_capacity: over,
            spilled: share(self.spills),
            keys_moved: ratio(repeated.clone().filter(|&edges| edges > 1).count() as f64, keys),
            spread: ratio(repeated.sum::<usize>() as f64, keys).max(1.0),
            ..self.outcome
        };
        (outcome, self.timeline)
    }

    fn close_second(&mut self) {
        let (point, mut peak) = (self.timeline.point(self.second, self.limits.len()), 0.0);
        for (edge, highest) in point.iter_mut().enumerate() {
            let load = self.limits[edge].load(std::mem::take(&mut self.current.0[edge]));
            (*highest, peak) = (load.max(*highest), load.max(peak));
            self.load_sums[edge].1 += load;
        }
        let outcome = &mut self.outcome;
        outcome.peak_origin_load =
            outcome.peak_origin_load.max(std::mem::take(&mut self.current.1));
        for (highest, over) in &mut self.peaks[..=usize::from(self.second >= self.settled)] {
            *highest = peak.max(*highest);
            *over += u64::from(peak > 1.0 + 1e-9);
        }
    }

    /// Whenever the sample is full it keeps half of the keys, and from then on only that half.
    #[inline]
    fn sample(&mut self, key: u64, edge: EdgeId) {
        if key > self.sampled {
            return;
        }
        let (_, edges) = self.keys.entry(key).and_modify(|(again, _)| *again = true).or_default();
        if !edges.contains(&edge) {
            edges.push(edge);
        }
        if self.keys.len() > SAMPLE {
            self.sampled /= 2;
            self.keys.retain(|&key, _| key <= self.sampled);
        }
    }
}

impl Timeline {
    /// Joins points in pairs until `second` has one.
    fn point(&mut self, second: u64, edges: usize) -> &mut Vec<f64> {
        while second / self.step >= POINTS as u64 {
            let join = |pair: &[Vec<f64>]| {
                pair[0].iter().zip(&pair[pair.len() - 1]).map(|(a, b)| a.max(*b)).collect()
            };
            (self.points, self.step) = (self.points.chunks(2).map(join).collect(), self.step * 2);
        }
        let at = (second / self.step) as usize;
        if at >= self.points.len() {
            self.points.resize(at + 1, vec![0.0; edges]);
        }
        &mut self.points[at]
    }
}
