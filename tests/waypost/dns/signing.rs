//! DNSSEC.

use super::*;
use crate::support::dns::{Question, RecordType, ResponseCode};
use crate::support::{Resolver, eventually};

const RECORDS: &str = "@ MX 1 Mail.Example.\n*.wild TXT \"w\"\nin.empty A 10.0.0.1\nin.empty A 9.0.0.1\nwww CNAME A1.Static\nd DNAME empty\nsub NS ns.else.";

fn signed(name: &str, kind: RecordType) -> Question {
    Question::new(name, kind).edns(|edns| edns.flags = 0x8000)
}

#[tokio::test]
async fn only_those_who_ask_get_signatures_and_compact_denials() {
    let mut cdn = fleet_with_zone(RECORDS);
    cdn.tables("[dns]\ndnssec = true");
    start(&mut cdn).await;
    for (question, code, shape) in [
        (Question::a("static"), ResponseCode::NoError, "A A||"),
        (Question::a("none"), ResponseCode::NXDomain, "|SOA|"),
        (signed("www", RecordType::A), ResponseCode::NoError, "CNAME RRSIG A A RRSIG||"),
        (signed("@", RecordType::CDS), ResponseCode::NoError, "CDS RRSIG||"),
        (signed("none", RecordType::A), ResponseCode::NoError, "|SOA RRSIG NSEC RRSIG|"),
        (
            signed("none", RecordType::A).edns(|edns| edns.flags = 0xC000),
            ResponseCode::NXDomain,
            "|SOA RRSIG NSEC RRSIG|",
        ),
        (signed("x.sub", RecordType::A), ResponseCode::NoError, "|NS NSEC RRSIG|"),
    ] {
        let answer = cdn.ask("ns1", &question).await;
        assert_eq!((answer.code(), &*answer.shape()), (code, shape), "{:?}", question.name);
    }
}

#[tokio::test]
async fn made_up_names_use_up_a_budget_of_their_own() {
    let mut cdn = fleet();
    cdn.tables("[dns]\ndnssec = true\ndnssec_budget = 1");
    let (server, mut number) = (start(&mut cdn).await, 0);
    let mut missing = || {
        number += 1;
        signed(&format!("none{number}"), RecordType::A)
    };
    eventually("UDP is told to come by TCP", async || {
        missing().udp(server).await.metadata.truncation
    })
    .await;
    assert_eq!(missing().tcp(server).await.shape(), "|SOA RRSIG NSEC RRSIG|");
    eventually("TCP fails too", async || {
        missing().tcp(server).await.code() == ResponseCode::ServFail
    })
    .await;
    for shard in 0..50 {
        assert_eq!(
            signed(&format!("a{shard}.static"), RecordType::A).udp(server).await.shape(),
            "A A RRSIG||"
        );
    }
}

#[tokio::test]
async fn the_keys_outlive_the_secret_and_a_router_with_others_is_named() {
    let mut cdn = fleet();
    cdn.router("ns2", "").tables("[dns]\ndnssec = true");
    let printed = cdn.command(&["check"]).await.ok();
    cdn.write("fleet.secret", "another secret, which is just as long");
    assert!(printed.contains(" IN DS ") && cdn.command(&["check"]).await.ok() == printed);
    cdn.start(&["ns1"]).await;
    cdn.command(&["rollover"]).await.ok();
    assert!(cdn.command(&["rollover"]).await.stderr.contains("wait 2 hours more"));
    std::fs::remove_file(cdn.path("dnssec.keys")).unwrap();
    cdn.start(&["ns2"]).await;
    eventually("status tells", async || {
        cdn.command(&["status"]).await.stdout.contains("ns2 has other DNSSEC keys")
    })
    .await;
}

#[tokio::test]
#[ignore = "needs unbound, delv and port 53"]
async fn validators_accept_every_kind_of_name_from_both_routers_through_a_rollover() {
    let mut cdn = Cdn::new();
    cdn.top("zone_file = 'zone'")
        .tables("[dns]\ndnssec = true\n[[extra_zone]]\nname = 'in.cdn.test'")
        .region("eu", "");
    cdn.router("ns1", Resolver::ROUTER_KEYS)
        .router("ns2", Resolver::ROUTER_KEYS)
        .edge("e1", "eu", ALWAYS_UP)
        .edge("e2", "eu", ALWAYS_UP);
    cdn.service("static", ORIGIN, "dns_ttl = 0\nhostnames = ['cdn.test', 'in.cdn.test']");
    // With these TTLs, a resolver has forgotten one step before the next.
    let servers = format!("@ NS ns1\n@ NS ns2\nns1 A {}\nns2 A {}", cdn.ip("ns1"), cdn.ip("ns2"));
    cdn.write("zone", format!("$TTL 2\n@ SOA ns1 h 1 2h 15m 2w 2\n{servers}\n{RECORDS}\n"));
    cdn.start(&["ns1", "ns2"]).await;
    let resolver = Resolver::start(&cdn).await;
    let names = [
        ("static", "A"),
        ("a7.static", "AAAA"),
        ("static", "HTTPS"),
        ("@", "A"),
        ("@", "MX"),
        ("@", "CDS"),
        ("www", "A"),
        ("in.d", "A"),
        ("x.y.wild", "TXT"),
        ("x.wild", "A"),
        ("empty", "A"),
        ("none", "A"),
        ("x.static", "TXT"),
        ("sub", "DS"),
    ];
    let validates = async |names: &[(&str, &str)]| {
        for (name, kind) in names {
            let answer = resolver.ask(signed(name, kind.parse().unwrap())).await;
            assert!(answer.metadata.authentic_data, "{name} {kind}: {answer:?}");
        }
    };
    validates(&[("in", "A"), ("none.in", "A")]).await;
    for step in 0..4 {
        for (name, kind) in names {
            let said = resolver.delv(&Question::a(name).name.unwrap(), kind).await;
            assert!(said.contains("fully validated"), "{name} {kind} at step {step}: {said}");
        }
        if step == 3 {
            break;
        }
        cdn.command(&["rollover", "--now"]).await.ok();
        for router in ["ns1", "ns2"] {
            assert!(cdn.reload(router).await);
            validates(&names).await;
        }
        if step == 1 {
            resolver.delegate_again(&cdn).await;
        }
        let (since, keys) = (std::time::Instant::now(), [2, 2, 1][step]);
        eventually("all from before the step has expired", async || {
            validates(&names).await;
            since.elapsed().as_secs() > 3
                && resolver.ask(Question::new("@", RecordType::DNSKEY)).await.answers.len() == keys
        })
        .await;
    }
    for router in ["ns1", "ns2"] {
        assert!(cdn.metrics(router).await.sum("waypost_dns_queries_total", &[]) > 10.0);
    }
}
