//! Referrals to the routers of a resolver's region.

use std::net::IpAddr;

use super::*;
use crate::support::dns::{Question, RecordType};
use crate::support::{Resolver, eventually};

/// All of loopback is in `us`.
fn two_tiers(keys: &str) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\ntiers = 2\nttl = 1")
        .region("eu", "")
        .region("us", "networks = ['127.0.0.0/8']");
    cdn.router("ns1", &format!("region = 'eu'\n{keys}"))
        .router("ns2", &format!("region = 'us'\n{keys}"));
    cdn.edge("eu1", "eu", ALWAYS_UP).edge("us1", "us", ALWAYS_UP).service("static", ORIGIN, "");
    cdn
}

#[tokio::test]
async fn a_router_refers_other_regions_resolvers_while_they_have_a_router() {
    let mut cdn = two_tiers("");
    cdn.start(&["ns1", "ns2"]).await;
    eventually("ns1 refers", async || {
        cdn.ask("ns1", &Question::a("a1.static")).await.shape() == "|NS NS|A"
    })
    .await;
    let referral = cdn.ask("ns1", &Question::a("x.static")).await;
    assert!(!referral.metadata.authoritative && referral.authorities[0].ttl == 3600);
    assert_eq!(cdn.ask("ns2", &Question::a("a1.static")).await.shape(), "A||");
    assert_eq!(cdn.ask("ns2", &Question::new("static", RecordType::NS)).await.shape(), "NS NS||A");
    assert_eq!(
        cdn.ask("ns2", &Question::a("x.static")).await.authorities[0].name.to_ascii(),
        "static.cdn.test."
    );
    cdn.kill("ns2");
    eventually("ns1 answers", async || {
        cdn.ask("ns1", &Question::a("a1.static")).await.shape() == "A||"
    })
    .await;
    assert!(
        cdn.tables("[dns]\ndnssec = true")
            .command(&["check"])
            .await
            .stderr
            .contains("two tiers cannot be signed")
    );
}

#[tokio::test]
#[ignore = "needs unbound and port 53"]
async fn unbound_asks_the_top_once_and_outlives_its_regions_router() {
    let mut cdn = two_tiers(&format!("{}\n", Resolver::ROUTER_KEYS));
    cdn.top("zone_file = 'zone'").tables("[dns]\nquery_log = true");
    write_zone(&cdn, "");
    cdn.start(&["ns2"]).await;
    cdn.start(&["ns1"]).await;
    // Unbound keeps no referral that it got while it sent a client subnet.
    let (resolver, mut shard) =
        (Resolver::start_with(&cdn, "module-config: \"validator iterator\"").await, 0);
    let mut resolves = async |cdn: &Cdn| {
        shard += 1;
        resolver.ask(Question::a(&format!("a{shard}.static"))).await.addresses()
            == [IpAddr::from(cdn.ip("us1"))]
    };
    for _ in 0..20 {
        assert!(resolves(&cdn).await);
    }
    let asked =
        |router| cdn.log(router).to_lowercase().matches("static.cdn.test.\" type=a ").count();
    assert!(asked("ns1") == 1 && asked("ns2") >= 20, "{}", cdn.log("ns1"));
    cdn.kill("ns2");
    let since = std::time::Instant::now();
    eventually("it resolves again", async || {
        tokio::time::timeout(std::time::Duration::from_secs(1), resolves(&cdn)).await == Ok(true)
    })
    .await;
    println!("it resolves again after {:?}", since.elapsed());
}
