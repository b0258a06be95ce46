//! The load filter's targets, with the loop closed: real routers' code against reporting edges.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::caches::Supplier;
use super::*;
use crate::config::{Config, EdgeId, Probe};
use crate::placement::KeyId;

const CAPACITY: f64 = 500.0;

/// Eight edges at 30%, and from 10 to 20 seconds one URL at three times an edge's capacity.
fn flash(adjust: impl FnOnce(&mut Config, &mut Settings)) -> Scenario {
    let mut settings = Settings {
        seed: 1,
        requests: None,
        duration: Some(30.0),
        settle: None,
        keys: 10_000,
        alpha: 1.0,
        object_size: 1000,
        crowd: 3.0,
        routers: 1,
        report_delay: 0.1,
        steering: Steering::Redirect,
        resolvers: 1000,
        shards: 64,
        events: Vec::new(),
        origin_times: vec![0.1],
        peer_time: 0.001,
    };
    let mut config = fleet(8).unwrap();
    adjust(&mut config, &mut settings);
    config
        .edges
        .iter_mut()
        .for_each(|edge| edge.capacity = edge.capacity.or(Some(CAPACITY as u32)));
    Scenario {
        input: Input::Flash,
        fleet: Arc::new(config),
        room: Some(Room::Objects(1000)),
        policy: None,
        routing: Routing::Filtered,
        relay: None,
        prefetch: Prefetch::None,
        fill: Fill::Both,
        pace: Pace::Load(0.3),
        speed: 1.0,
        settings: Arc::new(settings),
    }
}

fn foreign(config: &mut Config) {
    config.edges.iter_mut().for_each(|edge| edge.probe = Probe::None);
}

/// A run, second by second.
#[derive(Default)]
struct Watched {
    loads: Vec<Vec<f64>>,
    crowd_edges: Vec<HashSet<EdgeId>>,
    crowd_fetches: usize,
    /// For each other key, whether it was ever sent past its own edge.
    moved: HashMap<KeyId, bool>,
}

impl Watched {
    fn new(scenario: &Scenario) -> Self {
        let mut source = Source::open(scenario, 0.3 * 8.0 * CAPACITY).unwrap();
        let mut world = World::new(scenario, false).unwrap();
        let (crowd, end) = (input::crowd_key(scenario), scenario.settings.duration.unwrap());
        let mut watched =
            Self { crowd_edges: vec![HashSet::new(); end as usize], ..Self::default() };
        while let Some(request) = source.next().unwrap().filter(|request| request.at < end) {
            let served = world.serve(&request).unwrap();
            if request.key == crowd {
                watched.crowd_edges[request.at as usize].insert(served.edge);
                watched.crowd_fetches += usize::from(served.supply.supplier == Supplier::Origin);
            } else {
                *watched.moved.entry(request.key).or_default() |= served.spilled;
            }
        }
        Self { loads: world.finish().1.points, ..watched }
    }

    /// No edge is over capacity or swings, and the crowd has about as many edges as it needs.
    #[track_caller]
    fn assert_calm(&self, seconds: Range<usize>) {
        for edge in 0..8 {
            let loads: Vec<_> = self.loads[seconds.clone()].iter().map(|all| all[edge]).collect();
            let (low, high) = loads.iter().fold((9.0, 0.0), |(l, h), &x| (x.min(l), x.max(h)));
            assert!(high <= 1.0, "edge {edge} is over capacity: {loads:.2?}");
            // The last edge of a spread takes what is left, and so all the noise.
            assert!(high - low < 0.6, "edge {edge} swings: {loads:.2?}");
            let full = loads.iter().sum::<f64>() / loads.len() as f64 > 0.75;
            assert!(!full || high - low < 0.3, "edge {edge} swings: {loads:.2?}");
        }
        assert!(self.crowd_edges[seconds].iter().all(|edges| edges.len() >= 4));
    }

    #[track_caller]
    fn assert_cold_keys_stay(&self) {
        let moved = self.moved.values().filter(|&&moved| moved).count();
        assert!(moved * 20 <= self.moved.len(), "{moved} of {} keys moved", self.moved.len());
    }
}

#[test]
fn a_crowd_is_spread_within_two_seconds_and_costs_one_fetch() {
    for seed in 1..=3 {
        let watched = Watched::new(&flash(|_, settings| settings.seed = seed));
        watched.assert_calm(12..20);
        watched.assert_cold_keys_stay();
        assert_eq!(watched.crowd_fetches, 1);
        assert!(watched.crowd_edges[12..20].iter().all(|edges| edges.len() < 8));
    }
}

#[test]
fn without_the_filter_the_same_crowd_overloads_its_edge() {
    let run = run(&Scenario { routing: Routing::Ring, ..flash(|_, _| ()) }, &|_| ()).unwrap();
    assert!(run.outcome.peak_edge_load > 3.0 && run.outcome.seconds_over_capacity == 10);
}

#[test]
fn reports_a_second_late_do_not_make_it_swing() {
    let watched = Watched::new(&flash(|_, settings| settings.report_delay = 1.0));
    watched.assert_calm(12..20);
    watched.assert_cold_keys_stay();
}

#[test]
fn routers_that_each_see_a_part_plan_for_the_whole_even_with_foreign_caches() {
    for (routers, is_foreign) in [(1, true), (3, false), (3, true)] {
        let watched = Watched::new(&flash(|config, settings| {
            settings.routers = routers;
            is_foreign.then(|| foreign(config));
        }));
        watched.assert_calm(12..20);
        watched.assert_cold_keys_stay();
    }
}

#[test]
fn an_edge_is_full_by_its_bytes_too() {
    let watched = Watched::new(&flash(|config, settings| {
        settings.crowd = 0.03;
        for edge in &mut config.edges {
            edge.capacity = Some(100 * CAPACITY as u32);
            edge.bandwidth = Some(settings.object_size * CAPACITY as u64);
        }
    }));
    watched.assert_calm(12..20);
    watched.assert_cold_keys_stay();
}

#[test]
fn by_dns_a_crowd_is_spread_within_two_ttls() {
    for (ttl, routers) in [(3, 1), (10, 2)] {
        let watched = Watched::new(&flash(|config, settings| {
            (settings.steering, settings.routers, config.routing.ttl) =
                (Steering::Dns, routers, ttl);
            settings.duration = Some(f64::from(15 * ttl));
        }));
        watched.assert_calm(7 * ttl as usize..10 * ttl as usize);
        watched.assert_cold_keys_stay();
        assert_eq!(watched.crowd_fetches, 1);
    }
}

#[test]
fn by_dns_foreign_caches_are_spared_if_an_answer_is_worth_what_the_config_says() {
    let watched = Watched::new(&flash(|config, settings| {
        foreign(config);
        (settings.steering, settings.shards, settings.duration) = (Steering::Dns, 1, Some(60.0));
        // Enough that few ask twice. The crowd's 2,700 requests a second then bring 1,600 queries.
        (settings.resolvers, config.routing.ttl) = (16_000, 4);
        config.routing.requests_per_answer = 1.7;
    }));
    watched.assert_calm(28..40);
}

#[test]
fn a_hundred_edges_carry_zipf_traffic_at_70_percent_with_none_over_capacity() {
    let scenario = flash(|config, settings| {
        *config = fleet(100).unwrap();
        (settings.keys, settings.duration) = (1_000_000, Some(8.0));
    });
    let scenario = Scenario { input: Input::Zipf, pace: Pace::Load(0.7), ..scenario };
    let outcome = run(&scenario, &|_| ()).unwrap().outcome;
    assert!(outcome.peak_edge_load <= 1.0 && outcome.mean_edge_load > 0.69, "{outcome:?}");
}

#[test]
fn a_failed_edge_moves_only_its_own_keys_unless_routing_is_modulo() {
    let scenario = flash(|_, settings| {
        (settings.keys, settings.alpha, settings.duration) = (500, 0.0, Some(12.0));
        settings.events = vec![Event { edge: "Edge3".into(), at: 5.0, joins: false }];
    });
    let outcome = |routing| {
        run(&Scenario { input: Input::Zipf, routing, ..scenario.clone() }, &|_| ()).unwrap().outcome
    };
    let (filtered, modulo) = (outcome(Routing::Filtered), outcome(Routing::Modulo));
    assert!((0.08..0.17).contains(&filtered.keys_moved) && modulo.keys_moved > 0.8);
    assert!((200..400).contains(&filtered.failed_requests), "{filtered:?}");
}
