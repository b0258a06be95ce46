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

pub fn sample() -> Vec<u8> {
    let nested = |country| {
        let continent = object(&[("code", text("EU"))]);
        object(&[("country", object(&[("iso_code", text(country))])), ("continent", continent)])
    };
    let flat = |country| object(&[("country", text("A name")), ("country_code", text(country))]);
    database([nested("GB"), nested("SE"), flat("GB"), flat("fr")])
}

fn claims() -> Claims<char> {
    Claims {
        countries: [(Territory::parse("gb").unwrap(), 'g')].into(),
        continents: [(Code::new("EU").unwrap(), 'e')].into(),
        locations: Vec::new(),
    }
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
fn a_subdivision_beats_its_country_and_what_nothing_claims_goes_to_the_nearest_location() {
    let state = |code| {
        let list = [vec![0x01, 0x04], object(&[("iso_code", text(code))])].concat();
        object(&[("country_code", text("US")), ("subdivisions", list)])
    };
    let double = |number: f64| [&[0x68][..], &number.to_be_bytes()].concat();
    let tokyo = object(&[("latitude", double(35.7)), ("longitude", double(139.7))]);
    let lagos = object(&[("latitude", text("6.5")), ("longitude", text("3.4"))]);
    let cities = database([state("CA"), state("NY"), object(&[("location", tokyo)]), lagos]);
    let at = |north, east| Coordinates::new(north, east).unwrap();
    let claims = Claims {
        countries: [("us-ca", 'w'), ("US", 'u')]
            .map(|(code, it)| (Territory::parse(code).unwrap(), it))
            .into(),
        locations: vec![(at(50.1, 8.7), 'e'), (at(1.3, 103.8), 'a')],
        ..claims()
    };
    let map = GeoMap::new('d', Vec::new(), places(&cities, &claims).unwrap()).unwrap();
    let found = ["2.0.0.1", "65.0.0.1", "129.0.0.1", "200.0.0.1"].map(|it| map.explain(ip(it)));
    assert_eq!(found.map(|it| it.region), ['w', 'u', 'a', 'e']);
    assert_eq!(found[0].to_string(), "subdivision US-CA");
    assert!(matches!(places(&sample(), &claims), Err(Error::NoSubdivisions)));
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
