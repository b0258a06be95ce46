//! Why a request goes where it goes.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::counters::Event;
use super::spread::Spread;
use super::{Query, State, Table};
use crate::config::{EdgeId, ServiceId};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    /// The key has a plan of its own, and may be shared among edges.
    pub hot: bool,
    /// No edge is up, so those that are leaving or seem down are offered.
    pub last_resort: bool,
    /// Every edge in the client's view, best first.
    pub edges: Vec<Ranked>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ranked {
    pub edge: String,
    pub region: String,
    /// Where 1 is full. Absent for an edge without limits, and without a live router.
    pub load: Option<f64>,
    pub verdict: Verdict,
    /// The part of the key's requests that it gets.
    pub share: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Taken,
    /// Edges before it are enough.
    Spare,
    Full,
    WarmingUp,
    Leaving,
    Down,
    Drained,
    /// It has no address of the family that was asked for.
    NoAddress,
    /// It cannot reach the service's origin.
    NoOrigin,
}

impl Table {
    /// What [`Table::route`] does with `query`. It counts nothing.
    pub fn explain(&self, service: Option<ServiceId>, query: Query) -> Explanation {
        self.explain_around(service, query, &[])
    }

    /// What [`Table::route_around`] does.
    pub fn explain_around(
        &self,
        service: Option<ServiceId>,
        query: Query,
        unfit: &[EdgeId],
    ) -> Explanation {
        let query = self.merged(service, query);
        let avoided = &*self.avoided(service, query, unfit);
        let spread = self.hot.get(&query);
        let mut shares = vec![0.0; self.edges.len()];
        let is_current =
            |spread: &&Spread| spread.shares().all(|(edge, _)| !avoided.contains(&edge));
        match spread.filter(is_current) {
            Some(spread) => spread.shares().for_each(|(edge, share)| shares[edge.index()] += share),
            None => {
                self.cold(query, avoided, |edge, event, width| {
                    if event == Event::Taken {
                        shares[edge.index()] = 1.0 / width as f64;
                    }
                });
            }
        }
        let view = self.views.view(query.region);
        let order: Vec<_> = view.flat_map(|at| self.views.long_order(at, query.key)).collect();
        let last_taken = order.iter().rposition(|edge| shares[edge.index()] > 0.0);
        let home = self.home(query, avoided);
        let edges = order.iter().enumerate().map(|(rank, &id)| {
            let (edge, share) = (&self.views.edges[id.index()], shares[id.index()]);
            let passed = Some(rank) < last_taken || home.edges().contains(&id);
            Ranked {
                edge: edge.name.to_string(),
                region: self.views.regions[edge.region.index()].name.to_string(),
                load: self.edges[id.index()].load,
                verdict: if share > 0.0 {
                    Verdict::Taken
                } else if avoided.contains(&id) && unfit.contains(&id) {
                    Verdict::NoAddress
                } else {
                    self.why_not(id, query, avoided, passed)
                },
                share,
            }
        });
        Explanation {
            hot: spread.is_some(),
            last_resort: self.offered != State::Up && !self.is_empty(),
            edges: edges.collect(),
        }
    }

    fn why_not(&self, edge: EdgeId, query: Query, avoided: &[EdgeId], passed: bool) -> Verdict {
        let standing = &self.edges[edge.index()];
        match (standing.state != self.offered).then_some(standing.state) {
            Some(State::Leaving) => Verdict::Leaving,
            Some(State::Down) => Verdict::Down,
            Some(State::Drained) => Verdict::Drained,
            _ if !self.offers(edge, query.channel) => Verdict::NoAddress,
            _ if avoided.contains(&edge) => Verdict::NoOrigin,
            _ if !passed => Verdict::Spare,
            _ if !self.within(standing.warmth, edge, query.key) => Verdict::WarmingUp,
            _ => Verdict::Full,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Taken => "taken",
            Self::Spare => "not needed",
            Self::Full => "skipped: full",
            Self::WarmingUp => "skipped: warming up",
            Self::Leaving => "skipped: shutting down",
            Self::Down => "skipped: down",
            Self::Drained => "skipped: drained",
            Self::NoAddress => "skipped: no address of this family",
            Self::NoOrigin => "skipped: cannot reach the origin",
        })
    }
}
