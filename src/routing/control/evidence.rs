//! A key's demand, from this router's counts, the other routers', and the edges' reports.
//!
//! A redirect is one request, so the routers' counts are an object's demand. A DNS answer stands
//! for any number of requests, so a name's demand is what the edges report for it, and the answers
//! only tell whose clients those are.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::by_key::ByKey;
use super::edge::Account;
use super::totals::Peers;
use crate::config::RegionId;
use crate::placement::load::{Limits, Steered, Traffic};
use crate::routing::Channel;
use crate::routing::counters::Stream;
use crate::routing::views::Views;

/// The share of the smallest edge that makes a key hot.
const HOT_LOAD: f64 = 0.02;
/// The share of all requests that does, so that the status page has something to show.
const HOT_SHARE: f64 = 0.01;
/// Requests a second, and more than one request amounts to. An object that is asked for once is
/// cold however heavy it is, or a stream of such would leave no cold traffic to shed.
const LEAST_RATE: f64 = 0.75;

pub struct Evidence<'a> {
    pub views: &'a Views,
    peers: &'a Peers,
    /// By the region of the edges that report it.
    reported: ByKey<SmallVec<[(RegionId, Traffic); 2]>>,
    smallest: Limits,
    /// Requests a second that make a key hot by its share.
    prominent: f64,
    mean_size: f64,
}

impl<'a> Evidence<'a> {
    pub fn new(views: &'a Views, accounts: &[Account], peers: &'a Peers) -> Self {
        let mut reported = ByKey::<SmallVec<[(RegionId, Traffic); 2]>>::default();
        reported.reserve(accounts.iter().map(|account| account.usage.top.len()).sum());
        let (mut smallest, mut requests, mut objects) =
            (Limits::default(), 0.0, Traffic::default());
        for ((id, edge), account) in views.edge_ids().zip(&views.edges).zip(accounts) {
            smallest = smallest.tightest(edge.limits);
            requests += account.traffic(views, id, peers.sent(id)).requests;
            objects += account.usage.objects;
            for &(steered, part) in &account.usage.top {
                let parts = reported.entry(steered).or_default();
                match parts.iter_mut().find(|(region, _)| *region == edge.region) {
                    Some((_, sum)) => *sum += part,
                    None => parts.push((edge.region, part)),
                }
            }
        }
        let prominent = (requests * HOT_SHARE).max(2.0);
        Self { views, peers, reported, smallest, prominent, mean_size: objects.size() }
    }

    /// The keys that others have mentioned.
    pub fn keys(&self) -> impl Iterator<Item = Steered> + '_ {
        self.reported.keys().copied().chain(self.peers.keys())
    }

    /// 1 is just hot. Routers tell each other only of hot keys, so each must find a key hot from
    /// its own part of the requests.
    pub fn heat(&self, steered: Steered, demand: Traffic) -> f64 {
        let load = self.smallest.load(demand) * (1 + self.peers.count()) as f64;
        let heat = (load / HOT_LOAD).max(demand.requests / self.prominent);
        let is_rare = matches!(steered, Steered::Object(_)) && demand.requests < LEAST_RATE;
        if is_rare { heat.min(demand.requests / LEAST_RATE) } else { heat }
    }

    pub fn total(&self, steered: Steered, own: impl Iterator<Item = (Stream, f64)>) -> Traffic {
        let (reported, streams) = (self.reported(steered), own.chain(self.peers.streams(steered)));
        let counted: Traffic = streams.map(self.counted(steered)).sum();
        match steered {
            Steered::Object(_) => counted,
            Steered::Name(_) => counted + reported.iter().map(|&(_, part)| part).sum(),
        }
    }

    /// [`Evidence::total`], by who asks.
    pub fn demand(
        &self,
        steered: Steered,
        own: impl Iterator<Item = (Stream, f64)>,
    ) -> BTreeMap<(RegionId, Channel), Traffic> {
        let streams: SmallVec<[_; 4]> = own.chain(self.peers.streams(steered)).collect();
        let mut demand = BTreeMap::<_, Traffic>::new();
        let mut add = |region, channel, traffic| {
            *demand.entry((region, self.views.merged(channel))).or_default() += traffic;
        };
        let counted = self.counted(steered);
        for &(stream, rate) in &streams {
            add(stream.from, stream.channel, counted((stream, rate)));
        }
        if matches!(steered, Steered::Name(_)) {
            for &(region, traffic) in self.reported(steered) {
                let causes = || streams.iter().filter(|(s, _)| s.to == region && !s.foreign);
                let answers: f64 = causes().map(|(_, rate)| rate).sum();
                if answers > 0.0 {
                    causes()
                        .for_each(|(s, rate)| add(s.from, s.channel, traffic * (rate / answers)));
                } else {
                    // The answers were given before this router started.
                    add(region, Channel::A, traffic);
                }
            }
        }
        demand
    }

    /// The traffic that a stream is known for by its rate alone.
    fn counted(&self, steered: Steered) -> impl Fn((Stream, f64)) -> Traffic + '_ {
        let size = match self.reported(steered) {
            [] => self.mean_size,
            parts => parts.iter().map(|&(_, part)| part).sum::<Traffic>().size(),
        };
        move |(stream, rate)| match stream.channel {
            Channel::Redirect => Traffic { requests: rate, bytes: rate * size },
            _ if stream.foreign => {
                Traffic { requests: rate * self.views.requests_per_answer, bytes: 0.0 }
            }
            _ => Traffic::default(),
        }
    }

    fn reported(&self, steered: Steered) -> &[(RegionId, Traffic)] {
        self.reported.get(&steered).map_or(&[], |parts| parts)
    }
}
