//! The decision and the controller, without edges that answer. The simulator's tests close the loop.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::*;
use crate::config::{Config, EdgeId, RegionId, ServiceId};
use crate::placement::KeyId;

const EU: RegionId = RegionId(0);
const WEB: ServiceId = ServiceId(0);

/// Edges 0 to 3 are in `eu`, which falls back to `asia` (6) before `us` (4 and 5, with IPv6).
const FLEET: &str = r#"
    zone = "cdn.test"
    region = [{ name = "eu", fallback = ["asia"] }, { name = "us" }, { name = "asia" }]
    edge = [
        { name = "eu0", region = "eu", addresses = ["127.0.0.10"], capacity = 1000 },
        { name = "eu1", region = "eu", addresses = ["127.0.0.11"], capacity = 1000 },
        { name = "eu2", region = "eu", addresses = ["127.0.0.12"], capacity = 1000 },
        { name = "eu3", region = "eu", addresses = ["127.0.0.13"], capacity = 1000 },
        { name = "us4", region = "us", addresses = ["127.0.0.14", "::1"], capacity = 1000 },
        { name = "us5", region = "us", addresses = ["127.0.0.15", "::1"], capacity = 1000 },
        { name = "asia6", region = "asia", addresses = ["127.0.0.16"], capacity = 2000 },
    ]"#;

fn config(text: &str) -> Config {
    Config::parse(text, "cdn.toml".as_ref()).unwrap()
}

fn query(key: u32, channel: Channel) -> Query {
    Query { key: KeyId::new(key.to_be_bytes()), region: EU, channel }
}

struct Rig {
    controller: Controller,
    table: Arc<Table>,
    states: [State; 7],
    now: Instant,
    fresh_keys: std::ops::RangeFrom<u32>,
}

impl Rig {
    fn new() -> Self {
        Self::of(FLEET)
    }

    fn of(fleet: &str) -> Self {
        let now = Instant::now();
        let mut controller = Controller::new(&config(fleet), now).unwrap();
        let table = controller.tick(now, |_| State::Up);
        Self { controller, table, states: [State::Up; 7], now, fresh_keys: 1_000_000.. }
    }

    fn set(&mut self, edges: impl IntoIterator<Item = usize>, state: State) {
        edges.into_iter().for_each(|edge| self.states[edge] = state);
        self.table = self.controller.tick(self.now, |edge| self.states[edge.index()]);
    }

    fn lose_origin(&mut self, edges: impl IntoIterator<Item = u16>) {
        self.controller.set_lost_origins([(WEB, edges.into_iter().map(EdgeId).collect())].into());
        self.set([], State::Up);
    }

    /// Redirects key 0 and ever new keys at these rates. Gives each edge's rate in the last second.
    fn run(&mut self, seconds: usize, hot: usize, cold: usize) -> [usize; 7] {
        let mut rates = [0; 7];
        for tick in 0..seconds * 10 {
            if tick % 10 == 0 {
                rates = [0; 7];
            }
            let keys = self.fresh_keys.by_ref().take(cold / 10);
            for key in keys.chain(std::iter::repeat_n(0, hot / 10)) {
                let decision =
                    self.table.route(Some(WEB), query(key, Channel::Redirect), || "the hot key");
                rates[decision.edges()[0].index()] += 1;
            }
            self.now += Controller::TICK;
            self.table = self.controller.tick(self.now, |edge| self.states[edge.index()]);
        }
        rates
    }

    fn homes(&self) -> Vec<EdgeId> {
        (1..2000)
            .map(|key| self.table.cold(query(key, Channel::Redirect), &[], |_, _, _| ()).edges()[0])
            .collect()
    }

    /// Every edge that some key gets.
    fn used(&self, channel: Channel) -> Vec<u16> {
        let decisions = (1..200).map(|key| self.table.route(Some(WEB), query(key, channel), || ""));
        let edges = decisions.flat_map(|decision| decision.edges().to_vec());
        edges.map(|edge| edge.0).collect::<BTreeSet<_>>().into_iter().collect()
    }
}

#[test]
fn a_view_is_the_region_then_its_fallbacks_then_the_rest() {
    let mut rig = Rig::new();
    assert_eq!(rig.used(Channel::Redirect), [0, 1, 2, 3]);
    rig.set(0..3, State::Down);
    assert_eq!(rig.used(Channel::A), [3], "a far edge never pads an answer");
    rig.set([3], State::Drained);
    assert_eq!(rig.used(Channel::Redirect), [6]);
    rig.set([6], State::Leaving);
    assert_eq!(rig.used(Channel::Redirect), [4, 5]);
}

#[test]
fn whether_a_family_is_answered_never_depends_on_the_region() {
    let mut rig = Rig::new();
    assert_eq!(rig.used(Channel::Aaaa), [4, 5]);
    rig.set(4..6, State::Drained);
    for region in (0..3).map(RegionId) {
        assert_eq!(
            rig.table.route(None, Query { region, ..query(1, Channel::Aaaa) }, || "").edges(),
            []
        );
    }
}

#[test]
fn all_down_counts_as_all_up_but_a_drained_edge_is_never_offered() {
    let mut rig = Rig::new();
    let homes = rig.homes();
    rig.set(0..7, State::Down);
    assert_eq!(rig.homes(), homes);
    assert!(rig.table.explain(None, query(1, Channel::A)).last_resort);
    rig.set([5], State::Leaving);
    assert_eq!(rig.used(Channel::Redirect), [5]);
    rig.set(0..7, State::Drained);
    assert!(rig.table.is_empty() && rig.used(Channel::Redirect).is_empty());
    rig.set(0..7, State::Up);
    assert_eq!(rig.homes(), homes, "edges that return together have nobody to warm up behind");
}

#[test]
fn a_config_without_edges_offers_none() {
    let (config, now) = (config("zone = 'cdn.test'"), Instant::now());
    let table = Controller::new(&config, now).unwrap().tick(now + Controller::TICK, |_| State::Up);
    assert_eq!(table.route(None, query(1, Channel::A), || "").edges(), []);
    assert_eq!(table.explain(None, query(1, Channel::A)).edges, []);
}

#[test]
fn a_returning_edge_takes_back_its_own_keys_a_few_at_a_time() {
    let mut rig = Rig::new();
    let homes = rig.homes();
    rig.set([2], State::Down);
    let mut before = rig.homes();
    rig.set([2], State::Up);
    for _ in 0..11 {
        rig.run(1, 0, 0);
        let after = rig.homes();
        let moved: Vec<_> = before.iter().zip(&after).filter(|(a, b)| a != b).collect();
        assert!(moved.len() < 80 && moved.iter().all(|(_, to)| to.0 == 2), "{moved:?}");
        before = after;
    }
    assert_eq!(before, homes);
}

#[test]
fn a_hot_key_widens_down_its_order_then_into_the_fallback_and_narrows_again() {
    let mut rig = Rig::new();
    let (homes, hot) = (rig.homes(), query(0, Channel::Redirect));
    let order: Vec<_> = rig.table.ranked(None, hot, &Decision::default()).collect();
    for (rate, width) in [(500, 1), (1000, 2), (2000, 3), (3500, 5), (100, 1)] {
        let rates = rig.run(4, rate, 400);
        let [key] = &rig.controller.hot_keys(5)[..] else { panic!("one key is hot") };
        assert_eq!(key.text.as_deref(), Some("the hot key"));
        let edges: BTreeSet<_> = key.edges.iter().map(|(edge, _)| edge).collect();
        assert_eq!(edges, order[..width].iter().collect(), "{rate}");
        assert!(rates[..4].iter().all(|&rate| rate < 900), "{rates:?}");
        assert_eq!(rig.homes(), homes, "cold keys stay");
    }
}

#[test]
fn a_stall_in_a_crowd_does_not_narrow_its_key_before_the_burst_that_follows() {
    let mut rig = Rig::new();
    rig.run(4, 2000, 400);
    for _ in 0..3 {
        rig.now += Controller::TICK;
        rig.controller.tick(rig.now, |_| State::Up);
        assert_eq!(rig.controller.hot_keys(1)[0].edges.len(), 3);
    }
}

#[test]
fn a_full_region_sheds_the_same_cold_keys_each_time() {
    let mut rig = Rig::new();
    let rates = rig.run(5, 0, 4200);
    assert!(rates[..4].iter().all(|rate| (700..900).contains(rate)) && rates[4] == 0, "{rates:?}");
    let before = rig.homes();
    rig.run(2, 0, 4200);
    assert!(before.iter().zip(rig.homes()).filter(|(a, b)| *a != b).count() < 100);
}

#[test]
fn keys_that_come_once_are_shed_even_if_each_is_a_large_part_of_an_edge() {
    let mut rig = Rig::of(&FLEET.replace("capacity = 1000", "capacity = 20"));
    let rates = rig.run(10, 0, 200);
    assert!(rates[6] > 100 && rig.controller.hot_keys(1).is_empty(), "{rates:?}");
}

#[test]
fn when_everything_is_full_edges_share_by_capacity() {
    for (hot, cold) in [(16_000, 0), (0, 16_000), (8000, 8000)] {
        let mut rates = Rig::new().run(8, hot, cold);
        rates[6] /= 2;
        assert!(rates.iter().all(|rate| (1400..2250).contains(rate)), "{hot}: {rates:?}");
    }
}

#[test]
fn a_reload_that_renumbers_everything_forgets_no_load() {
    let mut rig = Rig::new();
    rig.run(3, 2000, 400);
    let shares = |table: &Table, region| {
        let edges = table.explain(None, Query { region, ..query(0, Channel::Redirect) }).edges;
        let taken = edges.into_iter().filter(|edge| edge.share > 0.0);
        taken.map(|edge| (edge.edge, (edge.share * 100.0) as u32)).collect::<Vec<_>>()
    };
    let added = r#"edge = [{ name = "new", region = "new", addresses = ["127.0.0.9"] },"#;
    let text =
        FLEET.replace("region = [", "region = [{ name = 'new' }, ").replace("edge = [", added);
    rig.controller.reload(&config(&text), rig.now).unwrap();
    let table = rig.controller.tick(rig.now, |_| State::Up);
    assert_eq!(shares(&rig.table, EU).len(), 3);
    assert_eq!(shares(&table, RegionId(1)), shares(&rig.table, EU));
}

#[test]
fn a_router_plans_for_what_another_has_seen_until_that_one_falls_silent() {
    let (mut busy, mut idle) = (Rig::new(), Rig::new());
    busy.run(3, 2000, 400);
    let wire = serde_json::to_string(&busy.controller.totals()).unwrap();
    idle.controller.hear("busy", serde_json::from_str(&wire).unwrap(), idle.now);
    idle.run(1, 0, 0);
    let hot = query(0, Channel::Redirect);
    let pairs =
        idle.table.explain(None, hot).edges.into_iter().zip(busy.table.explain(None, hot).edges);
    assert!(pairs.into_iter().all(|(idle, busy)| (idle.share - busy.share).abs() < 1e-6));
    idle.run(4, 0, 0);
    assert!(!idle.table.explain(None, hot).hot);
}

#[test]
fn an_explanation_gives_a_reason_for_every_edge() {
    let mut rig = Rig::new();
    let key = query(1, Channel::Redirect);
    let order: Vec<_> =
        rig.table.ranked(None, key, &Decision::default()).map(EdgeId::index).collect();
    rig.set([order[0]], State::Drained);
    rig.set([order[1], order[2]], State::Down);
    rig.set([order[2]], State::Up);
    let verdicts =
        |key| rig.table.explain(None, key).edges.iter().map(|e| e.verdict).collect::<Vec<_>>();
    use Verdict::*;
    assert_eq!(verdicts(key), [Drained, Down, WarmingUp, Taken, Spare, Spare, Spare]);
    assert_eq!(
        verdicts(query(1, Channel::Aaaa))[2..],
        [NoAddress, NoAddress, NoAddress, Taken, Taken]
    );
    assert!(rig.table.route(None, key, || "").spilled);
}

#[test]
fn an_edge_without_the_origin_loses_that_service_s_keys_and_no_others() {
    let mut rig = Rig::new();
    let homes = rig.homes();
    rig.lose_origin([1]);
    for (key, home) in (1..).zip(homes) {
        let edge = |service| rig.table.route(Some(service), query(key, Channel::Redirect), || "");
        assert_eq!(edge(ServiceId(1)).edges(), [home]);
        assert_eq!(edge(WEB).edges() == [home], home != EdgeId(1));
    }
    rig.lose_origin([0, 1, 2]);
    assert_eq!(rig.used(Channel::A), [3]);
    let explained = rig.table.explain(Some(WEB), query(1, Channel::A)).edges;
    assert_eq!(explained.iter().filter(|edge| edge.verdict == Verdict::NoOrigin).count(), 3);
}

#[test]
fn an_edge_without_the_origin_stays_if_its_region_has_no_better() {
    let mut rig = Rig::new();
    for lost in [0..4, 0..7] {
        rig.lose_origin(lost);
        assert_eq!(rig.used(Channel::Redirect), [0, 1, 2, 3]);
    }
    rig.lose_origin([0, 1, 2]);
    rig.set([3], State::Down);
    assert_eq!(rig.used(Channel::Redirect), [0, 1, 2]);
}

#[test]
fn a_hot_key_is_planned_around_an_edge_without_the_origin() {
    let mut rig = Rig::new();
    let before = rig.run(5, 2000, 0);
    let lost = before.iter().position(|&rate| rate > 700).unwrap();
    rig.lose_origin([lost as u16]);
    assert_eq!(rig.run(1, 2000, 0)[lost], 0);
    let after = rig.run(2, 2000, 0);
    assert!(after[lost] == 0 && after.iter().all(|&rate| rate < 850), "{after:?}");
}
