use std::collections::BTreeSet;

use waypost::placement::{Algorithm, KeyId, Placement};

use super::*;

#[tokio::test]
async fn every_name_of_a_service_resolves() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    for name in ["static", "a0.static", "a4095.static"] {
        let answer = Question::a(name).udp(server).await;
        assert_eq!((answer.shape().as_str(), region(&cdn, &answer)), ("A A||", "eu"));
        assert!(answer.metadata.authoritative && answer.answers.iter().all(|r| r.ttl == 20));
    }
    for (name, node) in [("go.static", "ns1"), ("us1.static", "us1"), ("ns1", "ns1")] {
        let answer = Question::a(name).subnet("10.0.1.0/24").udp(server).await;
        assert_eq!((answer.addresses(), answer.scope()), (vec![cdn.ip(node).into()], 0));
    }
    for name in ["a4096.static", "a01.static", "x.a1.static", "go", "eu1", "a1.other"] {
        let answer = Question::a(name).udp(server).await;
        assert_eq!((answer.code(), answer.shape().as_str()), (ResponseCode::NXDomain, "|SOA|"));
    }
    for (kind, shape) in [(RecordType::SOA, "SOA||"), (RecordType::NS, "NS||A")] {
        assert_eq!(Question::new("@", kind).udp(server).await.shape(), shape);
    }

    let metrics = cdn.metrics("ns1").await;
    let queries = |code| metrics.sum("waypost_dns_queries_total", &[("type", "A"), ("code", code)]);
    assert_eq!((queries("NOERROR"), queries("NXDOMAIN")), (6.0, 6.0));
    assert!(metrics.sum("waypost_dns_duration_seconds_count", &[("transport", "udp")]) >= 1.0);
}

#[tokio::test]
async fn a_type_that_a_steered_name_lacks_is_no_data_and_never_no_name() {
    let mut cdn = fleet();
    cdn.replace(", \"::1\"", "");
    let server = start(&mut cdn).await;
    for name in ["static", "a7.static", "go.static", "eu1.static"] {
        for kind in [RecordType::AAAA, RecordType::HTTPS, RecordType::MX, RecordType::TXT] {
            let answer = Question::new(name, kind).subnet("10.0.1.0/24").udp(server).await;
            assert_eq!((answer.code(), answer.shape().as_str()), (ResponseCode::NoError, "|SOA|"));
            assert_eq!((answer.metadata.authoritative, answer.scope()), (true, 0));
        }
    }
}

#[tokio::test]
async fn a_region_without_ipv6_gets_it_from_another() {
    let mut cdn = fleet();
    let question = Question::new("static", RecordType::AAAA).subnet("10.0.1.0/24");
    let answer = question.udp(start(&mut cdn).await).await;
    assert_eq!(answer.addresses(), ["::1".parse::<IpAddr>().unwrap()]);
}

#[tokio::test]
async fn letter_case_is_echoed_and_changes_nothing() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    for shard in 0..20 {
        let mixed = Question::a(&format!("A{shard}.StAtIc.CdN.tESt."));
        let answer = mixed.udp(server).await;
        assert!(answer.bytes[12..].starts_with(&mixed.bytes()[12..]));
        let lower = Question::a(&format!("a{shard}.static")).udp(server).await;
        assert_eq!(edges(&cdn, &answer), edges(&cdn, &lower));
    }
}

#[tokio::test]
async fn an_answer_is_ranked_and_cut_before_it_is_shuffled() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    let (mut orders, mut sets) = (BTreeSet::new(), BTreeSet::new());
    for _ in 0..64 {
        let answer = Question::a("a1.static").udp(server).await;
        orders.insert(answer.addresses());
        sets.insert(edges(&cdn, &answer));
    }
    assert_eq!((sets.len(), orders.len()), (1, 2));
}

#[tokio::test]
async fn a_name_goes_where_the_library_places_it() {
    let mut cdn = fleet();
    cdn.tables("[routing]\nanswers = 1");
    let server = start(&mut cdn).await;
    let names = ["eu1", "eu2", "eu3"];
    let placement = Placement::new(Algorithm::Rendezvous, names.map(|name| (name, 1))).unwrap();
    for name in (0..30).map(|shard| format!("a{shard}.static")).chain(["static".into()]) {
        let home = placement.order(KeyId::new(format!("{name}.{ZONE}"))).next().unwrap();
        assert_eq!(edges(&cdn, &Question::a(&name).udp(server).await), [names[home]]);
    }
}

#[tokio::test]
async fn the_scope_is_the_widest_prefix_with_one_answer() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    for (subnet, expected, scope) in [
        ("10.0.1.0/24", "eu", 22),
        ("10.0.5.0/24", "us", 24),
        ("10.0.5.77/32", "us", 24),
        ("10.0.0.0/16", "eu", 22),
        // The default region, as far as it goes without taking in 10.0.5.0/24.
        ("11.1.1.0/24", "eu", 8),
        ("200.1.1.0/24", "eu", 1),
        ("2001:db8:1::/48", "us", 32),
        ("2001:db9::/56", "eu", 32),
    ] {
        let question = Question::a("static").subnet(subnet);
        let answer = question.udp(server).await;
        assert_eq!((region(&cdn, &answer), answer.scope()), (expected, scope), "{subnet}");
        let mut echo = question.edns.unwrap().options;
        echo[7] = scope;
        assert!(answer.bytes.ends_with(&echo), "{subnet}");
    }
}

#[tokio::test]
async fn a_subnet_that_names_no_place_is_routed_by_the_resolver() {
    let mut cdn = fleet();
    cdn.replace("\"10.0.5.0/24\"", "\"127.0.0.1/32\"");
    let server = start(&mut cdn).await;
    for subnet in
        ["0.0.0.0/0", "::/0", "192.168.1.0/24", "10.9.0.0/24", "127.1.0.0/24", "fd00::/56"]
    {
        let answer = Question::a("static").subnet(subnet).udp(server).await;
        assert_eq!(region(&cdn, &answer), "us", "{subnet}");
        assert_eq!(answer.scope() == 0, subnet.ends_with("/0"), "{subnet}");
    }
}

#[tokio::test]
async fn the_longest_prefix_wins_in_any_order_and_from_either_file() {
    let mut cdn = fleet();
    cdn.replace("\"10.0.5.0/24\"", "\"10.7.55.0/24\", \"10.7.6.0/24\"");
    cdn.tables("[routing]\ncoverage_zones = \"czf.json\"");
    let zones = r#"{"eu": {"network": ["10.7.6.128/25", "10.7.0.0/16"]}, "us": {"network": ["10.6.0.0/15"]}}"#;
    cdn.write("czf.json", format!(r#"{{"coverageZones": {zones}}}"#));
    let server = start(&mut cdn).await;
    for (subnet, expected) in [
        ("10.7.55.0/24", "us"),
        ("10.7.6.0/25", "us"),
        ("10.7.6.128/25", "eu"),
        ("10.7.7.0/24", "eu"),
        ("10.6.1.0/24", "us"),
    ] {
        let answer = Question::a("static").subnet(subnet).udp(server).await;
        assert_eq!(region(&cdn, &answer), expected, "{subnet}");
    }
}

#[tokio::test]
async fn edges_count_as_up_until_shown_down_and_then_leave_the_answer() {
    let mut cdn = fleet();
    // It accepts probes and never answers, so none can have failed when the first query comes.
    cdn.region("far", r#"networks = ["10.8.0.0/16"]"#).edge("far1", "far", "probe = \"/up\"");
    let _silent = std::net::TcpListener::bind(cdn.address("far1", Cdn::HTTP)).unwrap();
    let (server, far) = (start(&mut cdn).await, cdn.ip("far1").into());
    let question = Question::a("static").subnet("10.8.1.0/24");
    let offered = async || question.udp(server).await.addresses().contains(&far);
    assert!(offered().await || cdn.log("ns1").contains("far1"));
    eventually("the edge leaves the answer", async || !offered().await).await;
    assert_eq!(Question::a("far1.static").udp(server).await.addresses(), [far]);
}

#[tokio::test]
async fn go_names_only_the_routers_that_are_up() {
    let mut cdn = fleet();
    cdn.router("ns2", "");
    cdn.start(&["ns1", "ns2"]).await;
    let routers = async |cdn: &Cdn| cdn.ask("ns1", &Question::a("go.static")).await.addresses();
    eventually("both are offered", async || routers(&cdn).await.len() == 2).await;
    cdn.kill("ns2");
    eventually("one is left", async || routers(&cdn).await == [IpAddr::from(cdn.ip("ns1"))]).await;
}

#[tokio::test]
async fn with_every_edge_drained_steered_names_fail_but_edges_keep_their_own() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    for edge in ["eu1", "eu2", "eu3", "us1", "us2"] {
        cdn.command(&["drain", edge]).await.ok();
    }
    let fails = async || Question::a("static").udp(server).await.code() == ResponseCode::ServFail;
    eventually("the service's name fails", fails).await;
    assert_eq!(edges(&cdn, &Question::a("eu1.static").udp(server).await), ["eu1"]);
}
