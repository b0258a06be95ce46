//! The four properties of a ranged hash function, and the vectors that pin placement for good.

use std::collections::HashSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const ALGORITHMS: [Algorithm; 2] = [Algorithm::Rendezvous, Algorithm::Ring];
const GOLDEN_EDGES: [(&str, u32); 6] =
    [("fra1", 2), ("ams1", 1), ("lon1", 1), ("nyc1", 5), ("sfo1", 3), ("syd1", 1)];

/// A change here moves the keys of every running fleet, and splits one that is half upgraded.
#[test]
fn golden_orders_never_change() {
    let vectors = [
        ("", "sfo1 nyc1 lon1 ams1 syd1 fra1", "nyc1 lon1 ams1 sfo1 fra1 syd1"),
        ("static/a.png", "sfo1 nyc1 lon1 fra1 syd1 ams1", "nyc1 syd1 sfo1 ams1 fra1 lon1"),
        ("static/a.png?v=2", "nyc1 sfo1 fra1 syd1 lon1 ams1", "nyc1 syd1 sfo1 lon1 fra1 ams1"),
        ("video/für.m3u8", "nyc1 fra1 ams1 sfo1 syd1 lon1", "nyc1 sfo1 syd1 lon1 fra1 ams1"),
        ("a7.static.cdn.example", "nyc1 sfo1 fra1 ams1 lon1 syd1", "ams1 lon1 nyc1 sfo1 fra1 syd1"),
        ("static.cdn.example", "nyc1 sfo1 ams1 lon1 fra1 syd1", "nyc1 ams1 sfo1 fra1 lon1 syd1"),
    ];
    for (key, rendezvous, ring) in vectors {
        for (algorithm, expected) in ALGORITHMS.into_iter().zip([rendezvous, ring]) {
            let placement = Placement::new(algorithm, GOLDEN_EDGES).unwrap();
            let order: Vec<_> =
                placement.order(KeyId::new(key)).map(|e| GOLDEN_EDGES[e].0).collect();
            assert_eq!(order.join(" "), expected, "{algorithm:?} {key:?}");
        }
    }
}

/// Enough near ties to notice a change in the logarithm's rounding.
#[test]
fn the_golden_digest_of_many_orders_never_changes() {
    let edges: Vec<_> = (0..100).map(|n| (format!("e{n}"), 1 + n % 7)).collect();
    let digests = ALGORITHMS.map(|algorithm| {
        let placement = Placement::new(algorithm, edges.clone()).unwrap();
        let orders = keys(2000).flat_map(|key| placement.full_order(key));
        KeyId::from_parts(orders.map(|edge| [edge as u8])).to_string()
    });
    assert_eq!(
        digests,
        ["1aa312315b2c1314195b7eb82db75b19cd30d0a7", "e2a98f81076c91771ee93b0e468ec9118c97208f"]
    );
}

#[test]
fn a_key_is_the_sha1_of_its_parts_joined() {
    let key = KeyId::from_parts(["a", "", "bc"]);
    assert_eq!(key.to_string(), "a9993e364706816aba3e25717850c26c9cd0d89d");
    assert_eq!(key, KeyId::from_bytes(*KeyId::new("abc").as_bytes()));
}

#[test]
fn edges_that_cannot_be_placed_are_refused() {
    let error = |algorithm, edges: &[(&str, u32)]| Placement::new(algorithm, edges.to_vec()).err();
    for algorithm in ALGORITHMS {
        assert!(matches!(error(algorithm, &[("a", 0)]), Some(Error::Weight { .. })));
        assert!(matches!(error(algorithm, &[("a", 1001)]), Some(Error::Weight { .. })));
        assert!(matches!(error(algorithm, &[("a", 1), ("A", 2)]), Some(Error::Duplicate { .. })));
    }
    let heavy = Placement::new(Algorithm::Ring, (0..26).map(|n| (n.to_string(), MAX_WEIGHT)));
    assert!(matches!(heavy, Err(Error::RingTooLarge { total: 26_000, .. })));
}

#[test]
fn no_edges_give_an_empty_order() {
    for algorithm in ALGORITHMS {
        let placement = Placement::new(algorithm, [("", 1); 0]).unwrap();
        assert_eq!(placement.order(KeyId::new("k")).next(), None);
    }
}

#[test]
fn the_lazy_order_of_equal_edges_is_the_full_order() {
    for (count, weight) in (1..=40).zip([1, 7, MAX_WEIGHT].into_iter().cycle()) {
        let edges = (0..count).map(|n| (format!("e{n}"), weight));
        let placement = Placement::new(Algorithm::Rendezvous, edges).unwrap();
        // A key that is an edge's name draws 0 for that edge.
        for key in keys(100).chain([KeyId::new("e0")]) {
            assert_eq!(placement.order(key).collect::<Vec<_>>(), placement.full_order(key));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_lazy_order_is_the_full_order(edges in fleet(1..150, MAX_WEIGHT)) {
        let placement = Placement::new(Algorithm::Rendezvous, edges).unwrap();
        for key in keys(100) {
            prop_assert_eq!(placement.order(key).collect::<Vec<_>>(), placement.full_order(key));
        }
    }

    #[test]
    fn order_depends_on_names_and_weights_alone(edges in fleet(1..20, 4)) {
        let other: Vec<_> = edges.iter().rev().map(|(name, w)| (name.to_uppercase(), *w)).collect();
        for algorithm in ALGORITHMS {
            let [a, b] = [&edges, &other].map(|e| Placement::new(algorithm, e.clone()).unwrap());
            for key in keys(100) {
                prop_assert!(a.order(key).eq(b.order(key).map(|edge| edges.len() - 1 - edge)));
                prop_assert_eq!(a.order(key).collect::<HashSet<_>>().len(), edges.len());
            }
        }
    }

    #[test]
    fn monotone_adding_an_edge_moves_keys_only_to_it(edges in fleet(2..20, 4)) {
        let added = edges.len() - 1;
        for algorithm in ALGORITHMS {
            let before = Placement::new(algorithm, edges[..added].to_vec()).unwrap();
            let after = Placement::new(algorithm, edges.clone()).unwrap();
            for key in keys(300) {
                prop_assert!(before.order(key).eq(after.order(key).filter(|&edge| edge != added)));
            }
        }
    }

    #[test]
    fn balanced_each_edge_gets_its_weights_share(edges in fleet(2..12, 8)) {
        const KEYS: usize = 10_000;
        let total: u32 = edges.iter().map(|edge| edge.1).sum();
        for (algorithm, unevenness) in ALGORITHMS.into_iter().zip([0.0, 0.25]) {
            let placement = Placement::new(algorithm, edges.clone()).unwrap();
            let mut counts = vec![0.0; edges.len()];
            keys(KEYS).for_each(|key| counts[placement.order(key).next().unwrap()] += 1.0);
            for (count, (_, weight)) in counts.iter().zip(&edges) {
                let share = KEYS as f64 * f64::from(*weight) / f64::from(total);
                prop_assert!((count - share).abs() < 4.0 * share.sqrt() + unevenness * share);
            }
        }
    }

    #[test]
    fn spread_a_key_lands_on_few_edges_across_views(seed: u64) {
        for algorithm in ALGORITHMS {
            let homes = homes_across_views(algorithm, seed);
            // Each view lacks half the edges, so a key gets about log2(VIEWS) homes, not VIEWS.
            let mean = homes.iter().map(HashSet::len).sum::<usize>() as f64 / homes.len() as f64;
            prop_assert!(mean < 6.5, "{mean}");
            prop_assert!(homes.iter().all(|edges| edges.len() <= 12));
        }
    }

    #[test]
    fn load_an_edge_gets_few_keys_across_views(seed: u64) {
        for algorithm in ALGORITHMS {
            let homes = homes_across_views(algorithm, seed);
            for edge in 0..EDGES {
                let keys = homes.iter().filter(|edges| edges.contains(&edge)).count();
                prop_assert!(keys < 10 * homes.len() / EDGES, "{keys}");
            }
        }
    }
}

const EDGES: usize = 40;
const VIEWS: usize = 32;

/// For each key, the edges that it is given by views that each hold a random half of the fleet.
fn homes_across_views(algorithm: Algorithm, seed: u64) -> Vec<HashSet<usize>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let names = (0..EDGES).map(|n| (format!("e{n}"), 1));
    let placement = Placement::new(algorithm, names).unwrap();
    let views: Vec<_> = (0..VIEWS).map(|_| random.choose_multiple(0..EDGES, EDGES / 2)).collect();
    // A view's order is the fleet's with edges left out, as the test of monotonicity shows.
    let homes = |order: Vec<usize>| {
        views.iter().map(|view| *order.iter().find(|edge| view.contains(edge)).unwrap()).collect()
    };
    keys(400).map(|key| homes(placement.full_order(key))).collect()
}

fn fleet(size: std::ops::Range<usize>, heaviest: u32) -> impl Strategy<Value = Vec<(String, u32)>> {
    prop::collection::btree_map("[a-z]{3}[0-9]", 1..=heaviest, size).prop_map(Vec::from_iter)
}

fn keys(count: usize) -> impl Iterator<Item = KeyId> {
    (0..count).map(|n| KeyId::new(format!("static/{n}.png")))
}
