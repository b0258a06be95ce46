use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::values::Bandwidth;
use super::*;

const SMALLEST: &str = "zone = 'cdn.test'\n[[router]]\nname = 'ns1'\naddresses = ['127.0.0.1']\n";
const REGION: &str = "[[region]]\nname = 'eu'\n";

fn parse(text: &str) -> Result<Config, Error> {
    Config::parse(text, Path::new("/etc/waypost/cdn.toml"))
}

fn edge(name: &str, more: &str) -> String {
    format!("[[edge]]\nname = '{name}'\nregion = 'eu'\naddresses = ['127.0.0.2']\n{more}\n")
}

#[track_caller]
fn refuses(more: &str, line: usize, words: &[&str]) {
    let message = parse(&format!("{SMALLEST}{more}")).unwrap_err().to_string();
    assert!(message.contains(&format!("cdn.toml:{}:", line + 4)), "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn a_zone_and_a_router_are_enough() {
    let config = parse(SMALLEST).unwrap();
    assert_eq!(config.routers[0].ports, Ports::DEFAULT);
    assert_eq!(config.routers[0].listen, config.routers[0].addresses);
    assert_eq!(config.state_dir, Path::new("/etc/waypost/state"));
}

#[test]
fn a_node_overrides_only_the_ports_it_names() {
    let edge = edge("e1", "ports = { http = 8080 }");
    let config = parse(&format!("{SMALLEST}[ports]\npeer = 1\n{REGION}{edge}")).unwrap();
    assert_eq!(config.edges[0].ports, Ports { http: 8080, peer: 1, ..Ports::DEFAULT });
}

#[test]
fn letter_case_does_not_count_in_keys_or_names() {
    let text = format!("Zone = 'CDN.Test.'\n[[Region]]\nNAME = 'EU'\n{}", edge("Fra1", ""));
    let config = parse(&text).unwrap();
    assert_eq!((&*config.zone, &*config.edges[0].name), ("cdn.test", "fra1"));
}

#[test]
fn a_misspelt_key_is_refused_with_its_line_and_the_nearest_key() {
    refuses("[routing]\nanswer = 1", 2, &["unknown key `answer`", "did you mean `answers`"]);
    refuses("[[router]]\nname = 'b'\nadresses = []", 3, &["did you mean `addresses`"]);
    refuses(&format!("[[regions]]\nname = 'eu'\n{}", edge("e", "")), 1, &["mean `region`"]);
}

#[test]
fn a_bad_value_is_refused_with_the_way_to_write_it() {
    refuses("[routing]\nanswers = 0", 2, &["from 1 to 8"]);
    refuses("[routing]\nalgorithm = 'modulo'", 2, &["\"rendezvous\", \"ring\""]);
    refuses("[limits]\nhead_timeout = 'soon'", 2, &["a duration", "30s"]);
    refuses("[limits]\nhead_timeout = '2d'", 2, &["\"1s\" to \"1d\""]);
    refuses("[[service]]\nname = 's'\norigin = 'example.com'", 3, &["https://"]);
    refuses("[[service]]\nname = 's'\norigin = 'http://example.com:99999'", 3, &["https://"]);
    refuses("[service]\nname = 's'", 1, &["[[service]]"]);
}

#[test]
fn a_bad_rule_is_refused_with_its_line_and_the_fix() {
    for (line, words) in [
        ("path = '/a'", "did you mean `paths`"),
        ("paths = ['^/a/.*$']", "no regular expression"),
        ("paths = ['/a?b=1']", "`query` matches parameters"),
        ("methods = 'GET, POST'", "its own quotes"),
        ("countries = 'DE'", "set `geoip`"),
        ("headers = ['X-*']", "only the value may have a *"),
        ("unless = { deny = true }", "unknown key `deny`"),
        ("redirect = '/new/*'", "none in `paths`"),
        ("redirect = 'example.com'", "\"/new/*\""),
        ("rewrite = 'https://example.com/'", "`origin` chooses the server"),
        ("request_headers = { Host = 'a' }", "set `origin_host`"),
        ("response_headers = { Content-Length = '' }", "sets it itself"),
        ("response_headers = { A = \"b\\r\\nc: d\" }", "on one line"),
        ("rate_limit = { requests = 0, per = '1s' }", "`deny = true`"),
        ("rate_limit = { requests = 1 }", "add `per = ...`"),
    ] {
        refuses(
            &format!("[[service]]\nname = 's'\norigin = 'http://o.test'\n[[service.rule]]\n{line}"),
            5,
            &[words],
        );
    }
}

#[test]
fn names_that_clash_are_refused() {
    refuses(&format!("{REGION}{}", edge("NS1", "")), 4, &["used twice"]);
    for reserved in ["go", "a0", "A17", "a99999"] {
        refuses(&format!("{REGION}{}", edge(reserved, "")), 4, &["cannot be named"]);
    }
    refuses("[[service]]\nname = 'ns1'", 2, &["both a service and a router"]);
}

#[test]
fn an_unknown_region_is_refused_wherever_it_is_named() {
    refuses(&edge("e1", ""), 3, &["unknown region `eu`", "add a [[region]]"]);
    refuses(&format!("{REGION}fallback = ['ue']"), 3, &["did you mean `eu`"]);
    refuses("[routing]\ndefault_region = 'us'", 2, &["unknown region `us`"]);
}

#[test]
fn two_regions_cannot_share_a_network() {
    let text = "networks = ['10.0.0.0/8']\n";
    refuses(&format!("{REGION}{text}[[region]]\nname = 'us'\n{text}"), 6, &["`eu` and `us`"]);
}

#[test]
fn quantities_read_as_people_write_them() {
    assert_eq!(parse_duration("1h 30M"), Some(Duration::from_secs(5400)));
    assert_eq!(parse_duration("0.5"), Some(Duration::from_millis(500)));
    assert_eq!(parse_duration("1h30"), None);
    assert_eq!("1.5 GiB".parse(), Ok(ByteSize(3 << 29)));
    assert_eq!("20gb".parse(), Ok(ByteSize(20_000_000_000)));
    let bandwidth = |text| Bandwidth::from_text(text).map(|b| b.0);
    assert_eq!(bandwidth("1Gbit/s"), Some(125_000_000));
    assert_eq!(bandwidth("8 Mbps"), Some(1_000_000));
    assert_eq!(bandwidth("1MiB/s"), Some(1 << 20));
    assert_eq!(bandwidth("100"), None);
}

#[test]
fn a_shard_has_one_spelling() {
    let shards = ["a0", "A4095", "a4096", "a01", "a", "a1x"].map(|l| shard_number(l.as_bytes()));
    assert_eq!(shards, [Some(0), Some(4095), None, None, None, None]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn mangled_text_is_read_or_refused_with_its_place(at in 0..150usize, cut in 0..9usize, junk in ".{0,6}") {
        let mut text = format!("{SMALLEST}{REGION}{}", edge("e1", "bandwidth = '1Gbit'"));
        text.replace_range(at..(at + cut).min(text.len()), &junk);
        if let Err(error) = parse(&text) {
            prop_assert!(error.to_string().contains("cdn.toml:"), "{error}");
        }
    }
}
