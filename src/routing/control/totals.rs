//! What routers tell each other, so that each plans for the whole fleet's traffic.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::by_key::ByKey;
use super::edge::{Account, Sent};
use crate::config::{EdgeId, RegionId};
use crate::placement::KeyId;
use crate::placement::load::{Steered, hex};
use crate::routing::counters::Stream;
use crate::routing::views::Views;
use crate::routing::{Channel, Query};

/// Long enough for two exchanges in a row with a near router to time out.
const LIFE: Duration = Duration::from_millis(3500);

/// One router's own decisions a second. It goes by names, since routers reload at different times.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    edges: Vec<(String, Sent)>,
    hot: Vec<HotStream>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct HotStream {
    #[serde(with = "hex")]
    key: KeyId,
    channel: Channel,
    from: String,
    to: String,
    foreign: bool,
    rate: f64,
}

#[derive(Default)]
pub struct Peers(BTreeMap<String, Peer>);

struct Peer {
    heard_at: Instant,
    totals: Totals,
    edges: Vec<Sent>,
    streams: ByKey<Vec<(Stream, f64)>>,
}

impl Totals {
    pub(super) fn new(
        views: &Views,
        accounts: &[Account],
        streams: impl Iterator<Item = (Steered, Stream, f64)>,
    ) -> Self {
        let edges = views.edges.iter().zip(accounts);
        let name = |region: RegionId| views.regions[region.index()].name.to_string();
        let hot = streams.map(|(steered, stream, rate)| HotStream {
            key: steered.key(),
            channel: stream.channel,
            from: name(stream.from),
            to: name(stream.to),
            foreign: stream.foreign,
            rate,
        });
        Self {
            edges: edges.map(|(edge, account)| (edge.name.to_string(), account.sent())).collect(),
            hot: hot.collect(),
        }
    }
}

impl Peers {
    pub fn hear(&mut self, views: &Views, router: &str, totals: Totals, now: Instant) {
        let mut peer = Peer { heard_at: now, totals, edges: Vec::new(), streams: ByKey::default() };
        peer.number(views);
        self.0.insert(router.into(), peer);
    }

    /// Follows a reload.
    pub fn renumber(&mut self, views: &Views) {
        self.0.values_mut().for_each(|peer| peer.number(views));
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, peer| now.duration_since(peer.heard_at) < LIFE);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn sent(&self, edge: EdgeId) -> Sent {
        self.0.values().fold(Sent::default(), |sum, peer| sum + peer.edges[edge.index()])
    }

    pub fn keys(&self) -> impl Iterator<Item = Steered> + '_ {
        self.0.values().flat_map(|peer| peer.streams.keys().copied())
    }

    pub fn streams(&self, steered: Steered) -> impl Iterator<Item = (Stream, f64)> + '_ {
        self.0.values().filter_map(move |peer| peer.streams.get(&steered)).flatten().copied()
    }
}

impl Peer {
    /// Turns names into this config's ids, leaving out those that it lacks.
    fn number(&mut self, views: &Views) {
        let sent: HashMap<_, _> = self.totals.edges.iter().map(|(e, s)| (e.as_str(), *s)).collect();
        let edges = views.edges.iter().map(|edge| sent.get(edge.name.as_str()).copied());
        self.edges = edges.map(Option::unwrap_or_default).collect();

        let names = views.regions.iter().map(|region| region.name.as_str());
        let regions: HashMap<_, _> = names.zip((0..).map(RegionId)).collect();
        self.streams.clear();
        for &HotStream { key, channel, ref from, ref to, foreign, rate } in &self.totals.hot {
            if let (Some(&from), Some(&to)) = (regions.get(&**from), regions.get(&**to)) {
                let streams = self.streams.entry(Query { key, region: from, channel }.steered());
                streams.or_default().push((Stream { from, channel, to, foreign }, rate));
            }
        }
    }
}
