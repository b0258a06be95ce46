use std::path::Path;
use std::time::Duration;

use http::Request;

use super::*;
use crate::caching::fields;
use crate::config::Config;
use crate::geo::Territory;
use crate::matching::Facts;

/// Rules are on one line each, from line 7 on.
fn config(rules: &[&str]) -> Config {
    let rules: String = rules.iter().map(|rule| format!("{{ {rule} }},\n")).collect();
    let text = format!(
        "zone = 'z.test'\nrouting.geoip = 'db'\n[[service]]\nname = 's'\norigin = 'http://o.test'\nrule = [\n{rules}]"
    );
    Config::parse(&text, Path::new("cdn.toml")).unwrap()
}

/// For a client at 10.1.0.1, in California. `line` has the method and the key.
fn judge(rules: &[&str], line: &str, headers: &[&str]) -> Ruling {
    let (method, key) = line.split_once(' ').unwrap();
    let mut request =
        Request::builder().method(method).uri(format!("http://S.z.test:81{key}")).body(()).unwrap();
    *request.headers_mut() = fields(headers);
    let facts = Facts {
        territory: Territory::parse("US-CA"),
        ..facts(&request, "10.1.0.1".parse().ok(), &Countries::default())
    };
    Ruling::of(&config(rules).services[0].rules, key, &facts, Reach::Client).unwrap()
}

#[test]
fn every_condition_must_hold_and_any_entry_of_a_list_may() {
    let headers = ["cookie: a=1; session_x=", "cookie: lang=de", "user-agent: A bot/1"];
    let meets = |conditions| {
        judge(
            &[&format!("{conditions}, deny = true")],
            "HEAD /a/caf%C3%A9.css?%70age=1+2&x",
            &headers,
        )
        .is_denied
    };
    for conditions in [
        "paths = ['/b/*', '*.css']",
        "paths = '/a/café.css'",
        "paths = '/a/caf%c3%a9.*'",
        "methods = ['post', 'GET']",
        "cookies = ['session_*']",
        "cookies = ['b', 'lang=d*']",
        "cookies = { a = '1', lang = ['en', 'de'] }",
        "headers = ['User-Agent']",
        "headers = ['User-Agent: *bot*']",
        "headers = { Host = 's.Z.test' }",
        "query = ['page=1 2']",
        "query = 'x'",
        "countries = ['DE', 'us']",
        "countries = 'US-CA'",
        "networks = ['10.0.0.0/8']",
        "unless = { networks = '10.0.0.0/8', methods = 'PUT' }",
    ] {
        assert!(meets(conditions), "{conditions}");
    }
    for conditions in [
        "paths = '/a'",
        "paths = '*.css', methods = 'PUT'",
        "cookies = 'session'",
        "cookies = 'de'",
        "cookies = { a = '1', lang = 'en' }",
        "headers = 'Referer'",
        "query = 'x=1'",
        "countries = 'US-NY'",
        "networks = '10.2.0.0/16'",
        "unless = { networks = '10.0.0.0/8' }",
    ] {
        assert!(!meets(conditions), "{conditions}");
    }
}

#[test]
fn a_later_setting_replaces_an_earlier_until_a_rule_answers() {
    let rules = [
        "cache = false, ttl = '1s'",
        "cache = true",
        "ttl = '2s'",
        "paths = '/old/*', redirect = '/new/*'",
        "deny = true",
        "ttl = '3s'",
    ];
    let ruling = judge(&rules, "GET /old/a?b", &[]);
    assert_eq!(
        (&ruling.met[..], ruling.redirect.as_deref()),
        (&[0, 1, 2, 3][..], Some("/new/a?b"))
    );
    assert_eq!(
        (ruling.bypasses_cache, ruling.ttl, ruling.is_denied),
        (false, Some(Duration::from_secs(2)), false)
    );
    assert_eq!(judge(&rules, "GET /", &[]).met[..], [0, 1, 2, 4]);
}

#[test]
fn an_odd_path_is_guarded_by_any_reading_and_kept_long_only_by_all() {
    let rules = [
        "paths = '/assets/*', ttl = '1d'",
        "paths = '/account/*', cache = false",
        "paths = '/admin/*', deny = true",
    ];
    let ruling = judge(&rules, "GET /account/..%2Fassets/a.css", &[]);
    assert_eq!((ruling.ttl, ruling.bypasses_cache), (None, true));
    for path in ["/%61dmin/", "//admin/", "/x/../admin/", "/x/..;/admin/", "/admin/../assets/"] {
        assert!(judge(&rules, &format!("GET {path}"), &[]).is_denied, "{path}");
    }
    assert!(
        judge(&["unless = { paths = '/public/*' }, deny = true"], "GET /x/..%2Fpublic/a", &[])
            .is_denied
    );
}

#[test]
fn requests_share_a_partition_only_if_the_origin_is_sent_the_same() {
    let rules = [
        "paths = '*', ttl = '1d'",
        "cookies = 'a', request_headers = { X = '1' }",
        "cookies = 'b', origin = 'http://b.test'",
        "cookies = 'c', ttl = '1s'",
        "cookies = 'd', response_headers = { X = '1' }",
    ];
    let partition = |cookies| judge(&rules, "GET /", &[&format!("cookie: {cookies}")]).partition;
    let all =
        std::collections::HashSet::from(["x", "a", "b", "c", "a; b", "a; b; c"].map(partition));
    assert_eq!(
        (all.len(), partition("x"), partition("d"), partition("d; a")),
        (6, 0, 0, partition("a"))
    );
}

#[test]
fn a_rule_that_can_never_match_is_named_by_its_line() {
    let found = warnings(&config(&[
        "paths = '/admin/*', deny = true",
        "paths = '/admin/a*', methods = 'GET', ttl = '1s'",
        "paths = ['/admin/a', '/b'], ttl = '1s'",
        "networks = '10.1.0.0/16', unless = { networks = '10.0.0.0/8' }, deny = true",
        "cookies = [], cache = false",
        "paths = '/c'",
    ]));
    let expected = [
        ":8: rule 2 of `s` can never match: the rule at line 7",
        ":10: rule 4 of `s` can never match: its `unless`",
        ":11: rule 5 of `s` can never",
        ":12: rule 6 of `s` does nothing",
    ];
    assert!(
        found.len() == 4 && found.iter().zip(expected).all(|(found, part)| found.contains(part)),
        "{found:#?}"
    );
}

#[test]
fn a_client_has_a_country_only_if_a_rule_names_it() {
    let mut config = config(&["unless = { countries = ['SE', 'FR'] }, deny = true"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, crate::geo::tests::database::sample()).unwrap();
    config.routing.geoip = Some(file.path().into());
    let countries = Countries::load(&config).unwrap();
    let found =
        ["1.0.0.1", "65.0.0.1", "193.0.0.1"].map(|client| countries.of(client.parse().unwrap()));
    assert_eq!(found, [None, Territory::parse("SE"), Territory::parse("FR")]);
}
