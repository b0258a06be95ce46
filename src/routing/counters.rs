//! What decisions leave behind for the controller.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::views::Views;
use super::{Channel, Query};
use crate::config::{EdgeId, RegionId};
use crate::placement::load::Tally;

/// What one decision counts for. It divides evenly among 1 to 8 edges.
pub const UNITS: u64 = 840;
/// A decision's units for each of its edges, by how many there are.
const PARTS: [u64; 9] = [0, 840, 420, 280, 210, 168, 140, 120, 105];
/// Keys that can be counted between two ticks.
const SLOTS: usize = 4096;

pub struct Counters {
    edges: Box<[EdgeCounters]>,
    keys: Tally,
}

/// Redirects, then DNS answers, by [`Event`]. One cache line an edge.
#[derive(Default)]
#[repr(align(64))]
struct EdgeCounters([[AtomicU64; 3]; 2]);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The edge got a cold key.
    Taken,
    /// It would have, but for its load.
    Refused,
    /// It got a hot key.
    Hot,
}

/// Decisions about one edge, by [`Event`].
#[derive(Debug, Clone, Copy, Default)]
pub struct EdgeCounts {
    pub redirects: [f64; 3],
    pub answers: [f64; 3],
}

/// Decisions for one key that are counted together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stream {
    pub from: RegionId,
    pub channel: Channel,
    /// For DNS, the region of the edges given, which tells whose clients their reports are about.
    pub to: RegionId,
    /// For DNS, the edges given report nothing.
    pub foreign: bool,
}

impl Counters {
    pub fn new(views: &Views) -> Self {
        let edges = views.edges.iter().map(|_| EdgeCounters::default()).collect();
        Self { edges, keys: Tally::new(SLOTS) }
    }

    /// Counts the edge's part in a decision that has `width` edges.
    #[inline]
    pub fn edge(&self, channel: Channel, edge: EdgeId, event: Event, width: usize) {
        let counters = &self.edges[edge.index()].0[usize::from(channel != Channel::Redirect)];
        counters[event as usize].fetch_add(PARTS[width], Relaxed);
    }

    #[inline]
    pub fn edges(&self, channel: Channel, edges: &[EdgeId], event: Event) {
        edges.iter().for_each(|&edge| self.edge(channel, edge, event, edges.len()));
    }

    #[inline]
    pub fn key(&self, views: &Views, query: Query, edges: &[EdgeId]) {
        let stream = |id: &EdgeId| {
            let edge = &views.edges[id.index()];
            let (to, foreign) = match query.channel {
                Channel::Redirect => (query.region, false),
                Channel::A | Channel::Aaaa => (edge.region, edge.foreign),
            };
            Stream { from: query.region, channel: query.channel, to, foreign }
        };
        for alike in edges.chunk_by(|a, b| stream(a) == stream(b)) {
            let units = PARTS[edges.len()] * alike.len() as u64;
            self.keys.add(query.key, stream(&alike[0]).pack(), units, 0);
        }
    }

    pub fn drain_edges(&self) -> Vec<EdgeCounts> {
        let drain = |counter: &AtomicU64| counter.swap(0, Relaxed) as f64 / UNITS as f64;
        let counts = |EdgeCounters([redirects, answers]): &EdgeCounters| EdgeCounts {
            redirects: redirects.each_ref().map(drain),
            answers: answers.each_ref().map(drain),
        };
        self.edges.iter().map(counts).collect()
    }

    /// Decisions since the last drain, for the heavy keys and a sample of the others.
    pub fn drain_keys(&self) -> Vec<(Query, Stream, f64)> {
        let counts = self.keys.drain().into_iter().map(|count| {
            let stream = Stream::unpack(count.scope);
            let query = Query { key: count.key, region: stream.from, channel: stream.channel };
            (query, stream, count.requests as f64 / UNITS as f64)
        });
        counts.collect()
    }
}

impl EdgeCounts {
    pub fn of(&mut self, channel: Channel) -> &mut [f64; 3] {
        if channel == Channel::Redirect { &mut self.redirects } else { &mut self.answers }
    }
}

impl Stream {
    #[inline]
    fn pack(self) -> u64 {
        u64::from(self.from.0)
            | u64::from(self.to.0) << 16
            | u64::from(self.foreign) << 32
            | (self.channel as u64) << 33
    }

    fn unpack(scope: u64) -> Self {
        Self {
            from: RegionId(scope as u16),
            to: RegionId((scope >> 16) as u16),
            foreign: scope >> 32 & 1 == 1,
            channel: Channel::ALL[(scope >> 33) as usize],
        }
    }
}
