pub mod database;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::family::PRIVATE;
use super::*;

fn listed(network: &str, region: char) -> Network<char> {
    Network { network: network.parse().unwrap(), region, source: Source::Config }
}

fn map(networks: &[(&str, char)]) -> GeoMap<char> {
    let networks = networks.iter().map(|&(network, region)| listed(network, region)).collect();
    GeoMap::new('d', networks, Vec::new()).unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn the_scope_is_the_widest_prefix_with_one_answer() {
    let map = map(&[("10.0.0.0/16", 'a'), ("10.0.5.0/24", 'b')]);
    let subnet = |text| map.subnet(ip(text), ip("127.0.0.1"));
    assert_eq!(subnet("10.0.1.0"), Scoped { region: 'a', scope: 22 });
    assert_eq!(subnet("10.0.5.0"), Scoped { region: 'b', scope: 24 });
    assert_eq!(subnet("::ffff:10.0.5.0"), Scoped { region: 'b', scope: 120 });
    assert_eq!(subnet("11.0.0.0"), Scoped { region: 'd', scope: 8 });
}

#[test]
fn an_unlisted_private_subnet_takes_the_resolvers_region() {
    let map = map(&[("198.51.100.0/24", 'a')]);
    let found = map.subnet(ip("192.168.1.0"), ip("198.51.100.7"));
    assert_eq!(found, Scoped { region: 'a', scope: 16 });
}

#[test]
fn mapped_addresses_and_networks_are_ipv4() {
    let map = map(&[("10.1.0.0/16", 'a'), ("::ffff:10.2.0.0/112", 'b'), ("::/0", 'c')]);
    assert_eq!(map.region(ip("::ffff:10.1.2.3")), 'a');
    assert_eq!(map.region(ip("10.2.2.3")), 'b');
    assert_eq!(map.region(ip("::ffff:10.3.2.3")), 'd');
    assert_eq!(map.explain(ip("::ffff:10.1.2.3")).to_string(), "network 10.1.0.0/16");
}

#[test]
fn the_config_beats_a_coverage_zone_but_may_not_contradict_itself() {
    let covered = Network { source: Source::CoverageZones, ..listed("10.0.0.0/8", 'b') };
    let map = GeoMap::new('d', vec![covered, listed("10.0.0.0/8", 'a')], Vec::new()).unwrap();
    assert_eq!(map.region(ip("10.0.0.1")), 'a');
    let twice = vec![listed("10.0.0.0/8", 'a'), listed("10.1.0.0/8", 'b')];
    assert_eq!(GeoMap::new('d', twice, Vec::new()).unwrap_err().regions, ['a', 'b']);
}

/// Few distinct bits, so that networks nest, touch, and meet private space and the family's ends.
fn address() -> impl Strategy<Value = IpAddr> {
    let byte = || prop::sample::select(vec![0u8, 1, 10, 11, 127, 128, 252, 255]);
    (any::<bool>(), byte(), byte(), byte()).prop_map(|(v4, a, b, c)| match v4 {
        true => Ipv4Addr::new(a, b, c, c).into(),
        false => Ipv6Addr::from([a, b, c, c, c, c, c, c, c, c, c, c, c, c, c, c]).into(),
    })
}

fn network() -> impl Strategy<Value = Network<char>> {
    (address(), 0u8..=33, prop::char::range('a', 'd')).prop_map(|(address, length, region)| {
        let network = IpNet::new(address, length).ok().filter(|_| length <= 32);
        let network = network.unwrap_or(address.into()).trunc();
        Network { network, region, source: Source::Config }
    })
}

fn scan(networks: &[Network<char>], address: IpAddr, private: char) -> char {
    let around = networks.iter().filter(|entry| entry.network.contains(&address));
    match around.max_by_key(|entry| entry.network.prefix_len()) {
        Some(entry) => entry.region,
        None if PRIVATE.iter().any(|network| network.contains(&address)) => private,
        None => 'd',
    }
}

/// An answer can change only where a network starts or just after one ends.
fn has_one_answer(networks: &[Network<char>], prefix: IpNet, private: char) -> bool {
    let after = |network: IpNet| match network.broadcast() {
        IpAddr::V4(last) => Ipv4Addr::from(last.to_bits().wrapping_add(1)).into(),
        IpAddr::V6(last) => Ipv6Addr::from(last.to_bits().wrapping_add(1)).into(),
    };
    let all = networks.iter().map(|entry| entry.network).chain(PRIVATE);
    all.flat_map(|network| [network.network(), after(network)])
        .filter(|address| prefix.contains(address))
        .all(|address| {
            scan(networks, address, private) == scan(networks, prefix.network(), private)
        })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

    #[test]
    fn the_map_agrees_with_a_naive_scan(
        mut networks in prop::collection::vec(network(), 0..12),
        client in address(),
        resolver in address(),
    ) {
        let mut seen = std::collections::HashSet::new();
        networks.retain(|entry| seen.insert(entry.network));
        let map = GeoMap::new('d', networks.clone(), Vec::new()).unwrap();
        let private = scan(&networks, resolver, 'd');
        prop_assert_eq!(map.region(resolver), private);
        prop_assert_eq!(map.explain(resolver).region, private);

        let one_answer = |&length: &u8| {
            has_one_answer(&networks, IpNet::new(client, length).unwrap(), private)
        };
        let scope = (0..=128).find(one_answer).unwrap();
        let region = scan(&networks, client, private);
        prop_assert_eq!(map.subnet(client, resolver), Scoped { region, scope });
    }
}
