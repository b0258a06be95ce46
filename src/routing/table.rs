//! The decision: which edges a request gets.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::Arc;

use foldhash::HashMap;
use serde::Serialize;

use super::counters::{Counters, Event};
use super::decision::{Channel, Decision, Query};
use super::detours::Detours;
use super::spread::Spread;
use super::views::Views;
use crate::config::{Config, EdgeId, RegionId, ServiceId};
use crate::placement::KeyId;

/// Refusals after which a key gives up on a region, so that overload cannot make decisions slow.
const MAX_REFUSALS: usize = 16;

/// Everything that a decision depends on. A [`Controller`](super::Controller) makes the next one.
pub struct Table {
    pub(super) views: Arc<Views>,
    pub(super) counters: Arc<Counters>,
    pub(super) edges: Vec<Standing>,
    /// The best state that any edge is in. Only edges in it are offered.
    pub(super) offered: State,
    /// How many edges each region offers on each channel.
    sizes: Vec<[usize; 3]>,
    pub(super) hot: HashMap<Query, Spread>,
    pub(super) detours: Detours,
    /// For services that overflow, the share of their clients that the edges have room for, if not all.
    pub(super) kept: HashMap<ServiceId, f64>,
}

/// Best first. If no edge is up, the leaving ones are offered, since they still serve. Failing
/// that the ones that seem down are, since the probes are the likelier fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Up,
    Leaving,
    Down,
    /// Never offered.
    Drained,
}

/// One edge, as the table sees it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Standing {
    pub state: State,
    /// The share of its keys that it has taken back since it returned.
    pub warmth: f64,
    /// The share of its cold keys that it takes. At most `warmth`.
    pub admitted: f64,
    pub load: Option<f64>,
}

impl Table {
    /// With every edge up and idle.
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let views = Arc::new(Views::new(config)?);
        let idle = Standing { state: State::Up, warmth: 1.0, admitted: 1.0, load: None };
        let counters = Arc::new(Counters::new(&views));
        Ok(Self::of(views, counters, vec![idle; config.edges.len()]))
    }

    pub(super) fn of(views: Arc<Views>, counters: Arc<Counters>, edges: Vec<Standing>) -> Self {
        let offered = State::offered(edges.iter().map(|edge| edge.state));
        let mut sizes = vec![[0; 3]; views.regions.len()];
        for (edge, _) in views.edges.iter().zip(&edges).filter(|(_, edge)| edge.state == offered) {
            for channel in Channel::ALL {
                sizes[edge.region.index()][channel as usize] += usize::from(edge.serves(channel));
            }
        }
        Self {
            views,
            counters,
            edges,
            offered,
            sizes,
            hot: HashMap::default(),
            detours: Detours::default(),
            kept: HashMap::default(),
        }
    }

    /// Decides, and counts the decision, with no lock and no allocation. A key of no `service`
    /// takes no detour.
    ///
    /// Whether the decision is empty depends on the channel alone, never on the key or the region.
    /// `text` names the key for the status page. It is called once, when the key has become hot.
    #[inline]
    pub fn route<T: Display>(
        &self,
        service: Option<ServiceId>,
        query: Query,
        text: impl FnOnce() -> T,
    ) -> Decision {
        self.route_around(service, query, &[], text)
    }

    /// The same, without the `unfit` edges if there are others.
    #[inline]
    pub fn route_around<T: Display>(
        &self,
        service: Option<ServiceId>,
        query: Query,
        unfit: &[EdgeId],
        text: impl FnOnce() -> T,
    ) -> Decision {
        let query = self.merged(service, query);
        let avoided = &*self.avoided(service, query, unfit);
        let mut decision = match self.hot.get(&query) {
            Some(spread) => {
                if let Some(service) = service.filter(|_| !self.detours.is_empty()) {
                    spread.dealer.set_service(service);
                }
                let mut decision = spread.next(text);
                // The plan is from before the key's service was known.
                let is_unfit = |decision: &Decision| {
                    avoided.iter().any(|edge| decision.edges().contains(edge))
                };
                if is_unfit(&decision) {
                    let again =
                        (0..MAX_REFUSALS).map(|_| spread.next(|| "")).find(|it| !is_unfit(it));
                    decision = again.unwrap_or_else(|| self.cold(query, avoided, |_, _, _| ()));
                }
                self.counters.edges(query.channel, decision.edges(), Event::Hot);
                decision
            }
            None => self.cold(query, avoided, |edge, event, width| {
                self.counters.edge(query.channel, edge, event, width);
            }),
        };
        self.counters.key(&self.views, query, decision.edges());
        if decision.len == 0 {
            decision = self.last_resort(query);
        }
        decision
    }

    #[inline]
    pub(super) fn avoided<'a>(
        &'a self,
        service: Option<ServiceId>,
        query: Query,
        unfit: &[EdgeId],
    ) -> Cow<'a, [EdgeId]> {
        let detours = self.detours.avoided(service);
        if unfit.is_empty() {
            return detours.into();
        }
        let both: Vec<_> = detours
            .iter()
            .chain(unfit.iter().filter(|it| !detours.contains(it)))
            .copied()
            .collect();
        let leaves_some =
            self.regions(query).any(|region| self.width(region, query.channel, &both) > 0);
        if leaves_some { both.into() } else { detours.into() }
    }

    /// For a service whose own regions have no edge up, while others have.
    #[cold]
    fn last_resort(&self, query: Query) -> Decision {
        let all =
            self.views.view(query.region).flat_map(|region| self.views.order(region, query.key));
        let able = all.filter(|edge| {
            self.edges[edge.index()].state != State::Drained
                && self.views.edges[edge.index()].serves(query.channel)
        });
        let mut decision = Decision::default();
        able.min_by_key(|edge| self.edges[edge.index()].state).inspect(|&edge| decision.push(edge));
        decision
    }

    /// Which of the service's other CDNs takes this request, if any. A key's `point`, from 0 to 1, is
    /// the same on every router.
    pub fn overflow(&self, service: ServiceId, query: Query, point: f64) -> Option<usize> {
        let (shares, mut end) = (&self.views.services.get(service.index())?.overflow, 0.0);
        let fixed = shares.iter().position(|share| {
            end += share;
            point < end
        });
        fixed.or_else(|| {
            let excess = 1.0 - self.kept.get(&service)?;
            // One hot key may be more than all the room that there is.
            let rest = if self.hot.contains_key(&self.merged(Some(service), query)) {
                fastrand::f64()
            } else {
                (point - end) / (1.0 - end)
            };
            (rest < excess).then(|| (rest * 1e9) as usize % shares.len())
        })
    }

    pub fn is_drained(&self, edge: EdgeId) -> bool {
        self.edges[edge.index()].state == State::Drained
    }

    /// Where 1 is full. `None` for an edge without limits.
    pub fn load(&self, edge: EdgeId) -> Option<f64> {
        self.edges[edge.index()].load
    }

    /// The edges of `decision`, then every other edge on offer, for clients that fail over.
    pub fn ranked<'a>(
        &'a self,
        service: Option<ServiceId>,
        query: Query,
        decision: &'a Decision,
    ) -> impl Iterator<Item = EdgeId> + 'a {
        let (query, avoided) = (self.merged(service, query), self.detours.avoided(service));
        let all =
            self.regions(query).flat_map(move |region| self.candidates(region, query, avoided));
        decision.edges().iter().copied().chain(all.filter(|edge| !decision.edges().contains(edge)))
    }

    /// The `wanted` edges on offer, in the first region of the client's view that has any.
    pub fn offered_to(&self, region: RegionId, wanted: impl Fn(EdgeId) -> bool) -> Vec<EdgeId> {
        let offered = |region: RegionId| {
            let edges = self.views.regions[region.index()].edges.iter().copied();
            edges
                .filter(|&edge| self.offers(edge, Channel::Redirect) && wanted(edge))
                .collect::<Vec<_>>()
        };
        self.views.view(region).map(offered).find(|edges| !edges.is_empty()).unwrap_or_default()
    }

    /// Whether there is no edge to offer on any channel: all are drained, or there are none.
    pub fn is_empty(&self) -> bool {
        self.sizes.iter().all(|sizes| sizes[Channel::Redirect as usize] == 0)
    }

    /// The first edges in the key's order that admit it. They all come from one region, because
    /// clients use every address of an answer, and a far one would slow down half of them.
    #[inline]
    pub(super) fn cold(
        &self,
        query: Query,
        avoided: &[EdgeId],
        mut note: impl FnMut(EdgeId, Event, usize),
    ) -> Decision {
        let mut decision = Decision::default();
        for region in self.regions(query) {
            let (width, mut refusals) = (self.width(region, query.channel, avoided), 0);
            for edge in self.candidates(region, query, avoided) {
                if self.within(self.edges[edge.index()].admitted, edge, query.key) {
                    decision.push(edge);
                } else {
                    note(edge, Event::Refused, width);
                    refusals += 1;
                }
                if decision.len == width || refusals == MAX_REFUSALS {
                    break;
                }
            }
            decision.spilled |= refusals > 0;
            if decision.len > 0 {
                break;
            }
        }
        if decision.len == 0 {
            decision = self.home(query, avoided);
        }
        for &edge in decision.edges() {
            note(edge, Event::Taken, decision.len);
        }
        decision
    }

    /// Where the key goes if load is no matter.
    #[cold]
    pub(super) fn home(&self, query: Query, avoided: &[EdgeId]) -> Decision {
        let mut decision = Decision::default();
        if let Some(region) =
            self.regions(query).find(|&region| self.width(region, query.channel, avoided) > 0)
        {
            let width = self.width(region, query.channel, avoided);
            let edges = self.candidates(region, query, avoided).take(width);
            edges.for_each(|edge| decision.push(edge));
        }
        decision
    }

    /// Whether the key is in the `share` of its keys that the edge keeps longest.
    #[inline]
    pub(super) fn within(&self, share: f64, edge: EdgeId, key: KeyId) -> bool {
        share >= 1.0 || self.views.edges[edge.index()].seniority(key) < share
    }

    /// The regions of the client's view that have an edge to offer.
    #[inline]
    pub(super) fn regions(&self, query: Query) -> impl Iterator<Item = RegionId> + '_ {
        self.views
            .view(query.region)
            .filter(move |&region| self.width(region, query.channel, &[]) > 0)
    }

    /// How many edges a decision within `region` has.
    #[inline]
    pub(super) fn width(&self, region: RegionId, channel: Channel, avoided: &[EdgeId]) -> usize {
        let wanted = if channel == Channel::Redirect { 1 } else { self.views.answers };
        let is_counted = |edge: &&EdgeId| {
            self.views.edges[edge.index()].region == region && self.offers(**edge, channel)
        };
        let size = self.sizes[region.index()][channel as usize];
        wanted.min(size - avoided.iter().filter(is_counted).count())
    }

    #[inline]
    pub(super) fn offers(&self, edge: EdgeId, channel: Channel) -> bool {
        self.edges[edge.index()].state == self.offered
            && self.views.edges[edge.index()].serves(channel)
    }

    #[inline]
    pub(super) fn merged(&self, service: Option<ServiceId>, query: Query) -> Query {
        Query {
            channel: self.views.merged(query.channel),
            region: self.views.seen_from(service, query.region),
            ..query
        }
    }

    #[inline]
    fn candidates<'a>(
        &'a self,
        region: RegionId,
        query: Query,
        avoided: &'a [EdgeId],
    ) -> impl Iterator<Item = EdgeId> + 'a {
        let order = self.views.order(region, query.key);
        order.filter(move |edge| self.offers(*edge, query.channel) && !avoided.contains(edge))
    }
}

impl State {
    pub(super) fn offered(states: impl Iterator<Item = Self>) -> Self {
        states.fold(Self::Down, Self::min)
    }
}
