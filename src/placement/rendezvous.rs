//! Weighted highest random weight (Thaler and Ravishankar; weights after Schindelhauer and
//! Schomaker).
//!
//! Each edge draws a number for the key, and costs `-log(draw) / weight`. The cheapest comes first.

use super::logarithm::negative_log2;
use super::member::{Member, total_weight};
use super::{KeyId, mix};

/// Bits kept after the point when dividing by the weight.
const SCALE: u32 = 16;
/// Above any cost.
const NO_CEILING: u64 = 33 << (32 + SCALE);
/// The most edges that one pass ranks.
const BATCH: usize = 12;
/// How many edges the first pass should find. Most callers want one or two.
const FIRST_PASS: u64 = 4;
/// The most edges for which a look through them all, for each one given, is the quickest way.
const FEW: usize = 32;

#[derive(Clone, Debug)]
pub struct Rendezvous {
    edges: Box<[Edge]>,
    first_ceiling: u64,
    /// The greatest weight.
    heaviest: u64,
    few_and_equal: bool,
}

#[derive(Clone, Debug)]
struct Edge {
    id: [u64; 2],
    weight: u32,
    index: u32,
}

impl Rendezvous {
    pub(super) fn new(members: &[Member]) -> Self {
        let edge = |member: &Member| Edge {
            id: KeyId::new(&member.name).words(),
            weight: member.weight,
            index: member.index as u32,
        };
        // Cheap edges turn up at a rate of ln 2, or about 2/3, for each unit of cost and weight.
        let first_ceiling = (FIRST_PASS << (32 + SCALE)) * 3 / 2 / total_weight(members).max(1);
        let heaviest = members.iter().map(|member| member.weight).max().unwrap_or(1).into();
        let few_and_equal =
            members.len() <= FEW && members.iter().all(|member| member.weight == members[0].weight);
        Self { edges: members.iter().map(edge).collect(), first_ceiling, heaviest, few_and_equal }
    }

    /// The same as [`Rendezvous::order`] but quicker, if the edges are few and of one weight.
    #[inline]
    pub fn order_by_draw(&self, key: KeyId) -> Option<ByDraw<'_>> {
        self.few_and_equal.then(|| ByDraw { edges: &self.edges, key: key.words(), last: u64::MAX })
    }

    #[inline]
    pub fn order(&self, key: KeyId) -> Order<'_> {
        Order {
            edges: &self.edges,
            heaviest: self.heaviest,
            key: key.words(),
            ceiling: self.first_ceiling,
            floor: None,
            batch: [Rank::default(); BATCH],
            found: 0,
            taken: 0,
            left: self.edges.len(),
        }
    }

    pub fn full_order(&self, key: KeyId) -> Vec<usize> {
        let key = key.words();
        let mut ranks: Vec<Rank> = (self.edges.iter().enumerate())
            .map(|(member, edge)| Rank::new(mix(key, edge.id), edge.weight, member))
            .collect();
        ranks.sort_unstable();
        ranks.iter().map(|rank| self.edges[rank.member as usize].index as usize).collect()
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
struct Rank {
    cost: u64,
    member: u32,
}

impl Rank {
    #[inline]
    fn new(draw: u32, weight: u32, member: usize) -> Self {
        Self { cost: (negative_log2(draw) << SCALE) / u64::from(weight), member: member as u32 }
    }
}

/// Among equal weights a higher draw always costs less, so no logarithm is needed.
pub struct ByDraw<'a> {
    edges: &'a [Edge],
    key: [u64; 2],
    /// The score of the last edge given.
    last: u64,
}

impl Iterator for ByDraw<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        // The draw, then a number that gives a tie to the earlier member. No edge scores 0.
        let score = |(member, edge): (usize, &Edge)| {
            u64::from(mix(self.key, edge.id).max(1)) << 32 | (FEW - member) as u64
        };
        let scores = self.edges.iter().enumerate().map(score);
        self.last = scores.map(|score| if score < self.last { score } else { 0 }).fold(0, u64::max);
        self.edges.get(FEW - self.last as u32 as usize).map(|edge| edge.index as usize)
    }
}

/// Ranks the edges a few at a time: each pass takes those between the last one given and a ceiling
/// that grows from pass to pass.
pub struct Order<'a> {
    edges: &'a [Edge],
    heaviest: u64,
    key: [u64; 2],
    ceiling: u64,
    floor: Option<Rank>,
    batch: [Rank; BATCH],
    found: usize,
    taken: usize,
    left: usize,
}

impl Order<'_> {
    fn pass(&mut self) {
        (self.found, self.taken) = (0, 0);
        let (key, edges) = (self.key, self.edges);
        let (mut reach, mut next) = (reach(self.ceiling), 0);
        while let Some(skipped) = first_within(&edges[next..], key, reach * self.heaviest) {
            let member = next + skipped;
            let Edge { id, weight, .. } = edges[member];
            let draw = mix(key, id);
            if u64::from(!draw) <= reach * u64::from(weight) {
                reach = self.consider(Rank::new(draw, weight, member)).unwrap_or(reach);
            }
            next = member + 1;
        }
        self.ceiling = (self.ceiling * 3 + 1).min(NO_CEILING);
    }

    /// Files a rank in the batch. Once that is full, gives the shorter reach that will do.
    #[inline(never)]
    fn consider(&mut self, rank: Rank) -> Option<u64> {
        let full = self.found == BATCH;
        if rank.cost > self.ceiling
            || Some(rank) <= self.floor
            || (full && rank > self.batch[BATCH - 1])
        {
            return None;
        }
        self.found += usize::from(!full);
        let mut at = self.found - 1;
        while at > 0 && self.batch[at - 1] > rank {
            self.batch[at] = self.batch[at - 1];
            at -= 1;
        }
        self.batch[at] = rank;
        full.then(|| reach(self.batch[BATCH - 1].cost))
    }
}

/// The first edge whose draw is at most `distance` below the highest. In a large view this loop is
/// most of a decision, so it does nothing else.
#[inline]
fn first_within(edges: &[Edge], key: [u64; 2], distance: u64) -> Option<usize> {
    let least = !u32::try_from(distance).unwrap_or(u32::MAX);
    edges.iter().position(|edge| mix(key, edge.id) >= least)
}

/// How far below the highest draw, for each unit of weight, an edge can be and cost at most `cost`.
///
/// `-log2(u)` is at least `1.44 (1 - u)`, so most edges are ruled out with no logarithm.
#[inline]
fn reach(cost: u64) -> u64 {
    (cost >> SCALE) * 7 / 10 + 2
}

impl Iterator for Order<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.left = self.left.checked_sub(1)?;
        while self.taken == self.found {
            self.pass();
        }
        let rank = self.batch[self.taken];
        self.taken += 1;
        self.floor = Some(rank);
        Some(self.edges[rank.member as usize].index as usize)
    }
}
