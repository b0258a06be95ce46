use super::super::database::{Claims, Error, places};
use super::*;

fn text(value: &str) -> Vec<u8> {
    [&[0x40 | value.len() as u8], value.as_bytes()].concat()
}

fn object(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let body = entries.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    [0xE0 | entries.len() as u8].into_iter().chain(body).collect()
}

/// An IPv4 database with a record for each quarter of the address space.
fn database(quarters: [Vec<u8>; 4]) -> Vec<u8> {
    const NODES: u8 = 3;
    let mut file = vec![0, 0, 1, 0, 0, 2];
    let mut pointer = NODES + 16;
    for record in &quarters {
        file.extend([0, 0, pointer]);
        pointer += record.len() as u8;
    }
    file.extend([0; 16]);
    file.extend(quarters.concat());
    file.extend(b"\xAB\xCD\xEFMaxMind.com");
    file.extend(object(&[
        ("binary_format_major_version", vec![0xA1, 2]),
        ("binary_format_minor_version", vec![0xA0]),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test")),
        ("description", object(&[("en", text("Test"))])),
        ("ip_version", vec![0xA1, 4]),
        ("languages", vec![0x00, 0x04]),
        ("node_count", vec![0xC1, NODES]),
        ("record_size", vec![0xA1, 24]),
    ]));
    file
}

fn sample() -> Vec<u8> {
    let nested = |country| {
        let continent = object(&[("code", text("EU"))]);
        object(&[("country", object(&[("iso_code", text(country))])), ("continent", continent)])
    };
    let flat = |country| object(&[("country", text("A name")), ("country_code", text(country))]);
    database([nested("GB"), nested("SE"), flat("GB"), flat("fr")])
}

fn claims() -> Claims<char> {
    let one = |code, region| [(Code::new(code).unwrap(), region)].into();
    Claims { countries: one("gb", 'g'), continents: one("EU", 'e') }
}

#[test]
fn a_network_beats_a_country_and_a_country_beats_a_continent() {
    let places = places(&sample(), &claims()).unwrap();
    let map = GeoMap::new('d', vec![listed("0.0.0.0/7", 'n')], places).unwrap();
    for (address, region, reason) in [
        ("1.0.0.1", 'n', "network 0.0.0.0/7"),
        ("2.0.0.1", 'g', "country GB"),
        ("65.0.0.1", 'e', "continent EU"),
        ("129.0.0.1", 'g', "country GB"),
        ("200.0.0.1", 'e', "continent EU"),
    ] {
        let found = map.explain(ip(address));
        assert_eq!((found.region, found.to_string().as_str()), (region, reason));
    }
}

#[test]
fn countries_of_one_region_share_a_scope() {
    let claims = Claims { countries: Default::default(), ..claims() };
    let map =
        GeoMap::new('d', vec![listed("200.0.0.0/8", 'n')], places(&sample(), &claims).unwrap());
    assert_eq!(map.unwrap().subnet(ip("2.0.0.0"), ip("::1")), Scoped { region: 'e', scope: 1 });
}

#[test]
fn a_database_without_countries_is_refused() {
    let owners = database([(); 4].map(|()| object(&[("owner", text("AS1"))])));
    assert!(matches!(places(&owners, &claims()), Err(Error::NoCountries)));
}

#[test]
fn a_database_cut_short_is_refused() {
    let whole = sample();
    for length in 0..whole.len() {
        assert!(matches!(places(&whole[..length], &claims()), Err(Error::Damaged(_))));
    }
}
