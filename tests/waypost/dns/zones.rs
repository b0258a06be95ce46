//! Static records beside the steered names.

use super::*;

#[tokio::test]
async fn static_records_are_served_around_the_steered_names() {
    let mut cdn = fleet_with_zone(
        "www CNAME a1.static\nhost.deep A 10.0.0.1\nstatic TXT \"mine\"\n*.static A 10.0.0.2\n\
         kid NS ns.kid\nns.kid A 10.0.0.3\nold DNAME static\nmail MX 1 host.deep\n MX 2 ns.kid\n\
         _acme-challenge.static TXT \"by hand\"",
    );
    let server = start(&mut cdn).await;
    for (name, kind, shape, scope) in [
        ("www", RecordType::A, "CNAME A A||", 24),
        ("www", RecordType::MX, "CNAME|SOA|", 0),
        ("deep", RecordType::A, "|SOA|", 0),
        ("static", RecordType::TXT, "TXT||", 0),
        ("static", RecordType::ANY, "A A||", 24),
        ("a1.static", RecordType::A, "A A||", 24),
        ("other.static", RecordType::A, "A||", 0),
        ("_acme-challenge.static", RecordType::TXT, "TXT||", 0),
        ("x.kid", RecordType::A, "|NS|A", 0),
        ("mail", RecordType::MX, "MX MX||A", 0),
    ] {
        let answer = Question::new(name, kind).subnet("10.0.5.0/24").udp(server).await;
        let found = (answer.code(), answer.shape(), answer.scope());
        assert_eq!(found, (ResponseCode::NoError, shape.into(), scope), "{name} {kind}");
        assert_eq!(answer.metadata.authoritative, name != "x.kid");
    }
    let moved = Question::a("a1.old").subnet("10.0.5.0/24").udp(server).await;
    assert_eq!((moved.answers.len(), region(&cdn, &moved)), (4, "us"));
    assert_eq!(Question::a("absent").udp(server).await.authorities[0].ttl, 300);
}

#[tokio::test]
async fn a_record_that_clashes_with_a_steered_name_is_refused_with_its_line() {
    for record in [
        "static A 10.0.0.1",
        "A12.Static AAAA ::1",
        "go.static CNAME ns1",
        "eu1.static A 10.0.0.1",
        "static NS ns1",
        "@ DNAME elsewhere.",
    ] {
        let output = fleet_with_zone(record).command(&["check"]).await;
        assert_ne!(output.code, Some(0));
        assert!(
            output.stderr.contains("zone:5: ") && output.stderr.contains("service"),
            "{output:?}"
        );
    }
}

#[tokio::test]
async fn check_warns_of_what_is_served_but_cannot_be_meant() {
    let mut cdn = fleet_with_zone(
        "www CNAME static.cdn.test\n@ NS ns3\nkid NS elsewhere.\nx.kid TXT hidden\n@ NS ns4\nns4 A 10.0.0.4\nbücher CNAME static",
    );
    cdn.router("ns2", "").service("img", ORIGIN, "hostnames = [\"ns4.cdn.test\"]");
    let output = cdn.command(&["check"]).await;
    let printed = output.stderr.clone() + &output.ok();
    for warning in [
        "zone:5: static.cdn.test.cdn.test. has the zone's name twice",
        "ns3.cdn.test. has no A or AAAA record",
        "zone:8: the TXT record of x.kid.cdn.test. is never served",
        "10.0.0.4, which is no router's address",
        "no NS record leads to the router `ns2`",
        "cher.cdn.test. is not ASCII",
        "ns4.cdn.test is in `hostnames`",
    ] {
        assert!(printed.contains(warning), "{printed}");
    }
}

#[tokio::test]
async fn the_sample_zone_is_accepted() {
    let mut cdn = fleet();
    cdn.replace(ZONE, "cdn.example").top("zone_file = \"zone\"");
    cdn.write("zone", include_str!("../../../zones/cdn.example.zone"));
    assert!(cdn.command(&["check"]).await.ok().contains("IN AAAA 2001:db8::53"));
}

#[tokio::test]
#[ignore = "takes a while in a debug build"]
async fn a_zone_of_a_million_records_is_served() {
    let host = |n: u32| format!("h{n}.g{} A {}\n", n % 1000, std::net::Ipv4Addr::from(n));
    let mut cdn = fleet_with_zone(&(0..1_000_000).map(host).collect::<String>());
    let answer = Question::a("h999999.g999").udp(start(&mut cdn).await).await;
    assert_eq!(answer.addresses(), [IpAddr::from(999_999_u32.to_be_bytes())]);
}
